"""The loop of a solve, whose checks are phases of it.

Each turn runs the iteration from some point, and the phase reads where that ended. STEPS is the
main solve. If it takes long, or its ending is in doubt, it is set aside and inspected:

    RANK         probes that tell whether it runs away                      `core.runaways`
    MIRROR       new tries from the other side of a limit that it runs to   `core.runaways`
    DIFFERENCES  evaluations beside it, which give the Hessian              `core.curvature`
    ESCAPE       a few steps from points along a negative curvature         `core.curvature`
    HOLD         steps without the parameters that have stalled on a kink   `core.curvature`

Then RESUME evaluates the point to go on from, and gives it the solve's count and history. A move to
a better point counts as one step. A round of constraints begins with RESUME too.

All phases share the one call of `evaluate`, so a trace holds the user's function and its Jacobian
once.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlm.control import cond, is_known_true, select, switch, while_loop
from jaxlm.core import curvature, history, iteration, runaways
from jaxlm.core.bounds import Box, move
from jaxlm.core.curvature import Vicinity
from jaxlm.core.evaluation import MAX_INSPECTED_SIZE, Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, Pause, State, Watch
from jaxlm.core.runaways import RankSurvey
from jaxlm.core.status import Status, first_status, is_success
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, int32, namespace, on_host, probing, where


class Phase(IntEnum):
    STEPS = 0
    RESUME = 1
    RANK = 2
    DIFFERENCES = 3
    ESCAPE = 4
    MIRROR = 5
    HOLD = 6
    DONE = 7


# A solve is inspected at these step counts. Few get so far unless they creep to a limit or a kink.
_INSPECTIONS = (200, 400, 800)
_NEVER = np.iinfo(np.int32).max
_STEP_BUDGETS = {
    Phase.ESCAPE: curvature.ESCAPE_STEPS,
    Phase.MIRROR: runaways.MIRROR_STEPS,
    Phase.HOLD: curvature.HELD_STEPS,
}


class Tally(NamedTuple):
    """What a solve keeps when it goes on from another point."""

    status: Array  # unless this is RUNNING, the solve ends at that point
    iterations: Array
    history: History | None


class _Aside(NamedTuple):
    """The main solve while it is set aside, and what has been found out about it."""

    ended: Evaluation  # without its linear model
    held: Array  # the parameters that are cornered on a kink
    damping: object  # what the damping policy remembered
    seen: Vicinity
    survey: RankSurvey


class _Turn(NamedTuple):
    phase: Array
    number: Array  # the turns so far in this phase
    state: State[Evaluation]  # where the iteration runs from
    inspect_at: Array  # the count of steps at which the solve is set aside for taking long
    # On the host, these are None until they are needed.
    tally: Tally
    aside: _Aside

    def is_in(self, phase: Phase) -> Flag:
        return self.phase == int(phase)

    def entering(self, phase: Phase | Array) -> "_Turn":
        code = int32(phase) if isinstance(phase, Phase) else phase
        return self._replace(phase=code, number=int32(0))

    def having_seen(self, seen: Vicinity) -> "_Turn":
        return self._replace(aside=self.aside._replace(seen=seen))


def inspects_ending(size: int, fallback: bool) -> bool:
    """Whether a solve of `size` parameters has the phases that inspect its ending."""
    return fallback and size <= MAX_INSPECTED_SIZE


@dataclass(frozen=True)
class Loop:
    """The phases of one solve. The fields come from its `minimize.Problem`.

    `pause` and `watch` see only the steps of the main solve. Without the `fallback`, a solve that
    converges with dependent columns fails.
    """

    method: Method[Evaluation]
    evaluate: Evaluate
    box: Box | None
    origin: Point
    max_iterations: int
    jacobian_error: float
    fallback: bool
    may_restart: bool
    pause: Pause[Evaluation]
    watch: Watch[Evaluation] | None

    def run(self, state: State[Evaluation], tally: Tally | None = None) -> State[Evaluation]:
        """Run until the solve ends or pauses. With a `tally`, `state` is yet to be evaluated."""
        size = state.current.x.size
        inspects = inspects_ending(size, self.fallback)
        if tally is None and not inspects:
            end = iteration.run(self.method, state, self.evaluate, self.pause, self.watch)
        else:
            end = self._in_phases(state, tally, inspects)
        if inspects or size > MAX_INSPECTED_SIZE:
            return end
        is_converged = end.status == int(Status.CONVERGED)
        is_doubtful = cond(is_converged, end.current.model.may_lack_rank, lambda: is_converged)
        doubt = is_doubtful, Status.NEEDS_FALLBACK
        return end._replace(status=first_status(doubt, otherwise=end.status))

    def _in_phases(
        self, state: State[Evaluation], tally: Tally | None, inspects: bool
    ) -> State[Evaluation]:
        readers = [self._after_steps if inspects else _done, self._after_resume]
        if inspects:
            readers += [self._after_probe, self._after_difference, self._after_trial]

        def take_turn(turn: _Turn) -> _Turn:
            # The phases from ESCAPE on share their reader.
            reader = namespace(turn.phase).minimum(turn.phase, len(readers) - 1)
            turn = switch(reader, readers, turn._replace(state=self._iterate(turn)))
            if not inspects:
                return turn
            is_aside = ~turn.is_in(Phase.STEPS) & ~turn.is_in(Phase.DONE)
            return turn._replace(
                state=cond(is_aside, lambda: self._proposed(turn), lambda: turn.state)
            )

        phase = int32(Phase.STEPS if tally is None else Phase.RESUME)
        inspect_at = (
            _next_inspection(state.iterations) if inspects and self.may_restart else int32(_NEVER)
        )
        first = _Turn(phase, int32(0), state, inspect_at, tally, None)  # type: ignore[arg-type]
        if not on_host(state.current.x.coordinates):
            if inspects:
                at = replace(state.current, held=jnp.zeros_like(state.current.free))
                first = _set_aside(first._replace(state=state._replace(current=at)))
            first = first._replace(phase=jnp.int32(phase), tally=tally or first.tally)
        return while_loop(lambda turn: ~turn.is_in(Phase.DONE), take_turn, first).state

    def _iterate(self, turn: _Turn) -> State[Evaluation]:
        is_main = turn.is_in(Phase.STEPS)
        steps = turn.inspect_at
        if not is_known_true(is_main):
            cases = ((turn.is_in(phase), count) for phase, count in _STEP_BUDGETS.items())
            steps = first_status((is_main, steps), *cases, otherwise=0)

        def pause(state: State[Evaluation]) -> Flag:
            is_spent = state.iterations >= steps
            if is_known_true(~is_main):
                return is_spent
            return is_spent | (is_main & self.pause(state))

        if is_known_true(is_main):
            return iteration.run(self.method, turn.state, self.evaluate, pause, self.watch)
        if is_known_true(turn.is_in(Phase.RESUME)):
            return iteration.run(self.method, turn.state, self.evaluate, pause)
        with probing():
            return iteration.run(self.method, turn.state, self.evaluate, pause)

    def _proposed(self, turn: _Turn) -> State[Evaluation]:
        """The state that evaluates the point which the phase asks for."""
        (at, held, _, seen, _), number, origin = turn.aside, turn.number, self.origin.coordinates
        is_far = turn.is_in(Phase.RANK) & runaways.is_far(number)
        is_mirror = turn.is_in(Phase.MIRROR) & self.may_restart

        def beside() -> Point:
            is_escape, escape = turn.is_in(Phase.ESCAPE), curvature.escape_step(seen, number)
            is_probe, probe = turn.is_in(Phase.RANK), runaways.near_step(at, origin, number)
            difference = curvature.difference_step(at, origin, number)
            step = where(is_escape, escape, where(is_probe, probe, difference))
            return move(self.box, at.x, step, roughly=True)

        def afar() -> Point:
            x = at.x.at(runaways.far_coordinates(at, origin, number))
            if self.may_restart:
                x = select(is_mirror, self.origin.at(runaways.mirrored(at, origin, number)), x)
            return x if self.box is None else self.box.project(x)

        stays = turn.is_in(Phase.RESUME) | turn.is_in(Phase.HOLD)
        x = cond(stays, lambda: seen.lowest, lambda: cond(is_far | is_mirror, afar, beside))
        return iteration.restarted_state(turn.state, x, held=held & turn.is_in(Phase.HOLD))

    def _after_steps(self, turn: _Turn) -> _Turn:
        state, at = turn.state, turn.state.current
        is_stalled = state.status == int(Status.STALLED)
        has_ended = is_stalled | (state.status == int(Status.CONVERGED))
        lacks_rank = cond(has_ended, at.model.may_lack_rank, lambda: has_ended)
        is_idle = (at.free & (at.column_norms == 0)).any()
        lacks_rank |= has_ended & is_idle & runaways.has_exploded(at, self.origin.coordinates)
        is_long = state.running & (state.iterations >= turn.inspect_at)

        def inspect() -> _Turn:
            surveyed = partial(RankSurvey.of, at, self.jacobian_error)
            survey = cond(lacks_rank, surveyed, lambda: RankSurvey.blank(at))
            phase = where(survey.is_undecided, int32(Phase.RANK), int(Phase.DIFFERENCES))
            inspect_at = where(is_long, _next_inspection(state.iterations), turn.inspect_at)
            return _set_aside(turn, survey)._replace(inspect_at=inspect_at).entering(phase)

        return cond(lacks_rank | is_stalled | is_long, inspect, lambda: _done(turn))

    def _after_probe(self, turn: _Turn) -> _Turn:
        aside, number = turn.aside, turn.number + 1
        origin, reached = self.origin.coordinates, turn.state.current
        survey = aside.survey.after(aside.ended, origin, turn.number, reached, self.jacobian_error)
        goes_on = survey.is_undecided & (number < runaways.PROBES)
        status = first_status((survey.runs_away, Status.RUNAWAY), otherwise=turn.tally.status)
        phase = first_status(
            (goes_on, Phase.RANK),
            (survey.runs_away, Phase.MIRROR if self.may_restart else Phase.RESUME),
            otherwise=Phase.DIFFERENCES,
        )
        return turn._replace(
            phase=phase,
            number=where(goes_on, number, 0),
            tally=turn.tally._replace(status=status),
            aside=aside._replace(survey=survey),
        )

    def _after_difference(self, turn: _Turn) -> _Turn:
        at, held = turn.aside.ended, turn.aside.held
        origin, reached = self.origin.coordinates, turn.state.current
        seen = curvature.with_difference(turn.aside.seen, at, origin, turn.number, reached)
        turn = turn._replace(number=turn.number + 1).having_seen(seen)

        def judge_saddle() -> _Turn:
            found = curvature.with_descent(seen, at)
            phase = where((found.descent != 0).any(), int32(Phase.ESCAPE), int(Phase.RESUME))
            return turn.having_seen(found).entering(phase)

        def judge_kinks() -> _Turn:
            """Before a HOLD, find what to hold. After one, decide whether this is a minimum."""
            was_held, (status, iterations, trace) = held.any(), turn.tally
            corners = curvature.cornered(seen, at)
            holds = ~was_held & corners.any() & (iterations < self.max_iterations)
            is_minimum = was_held & curvature.is_minimum_on_kinks(seen, at, held)
            has_moved = is_minimum | (seen.least < np.inf)
            status = first_status(
                (is_minimum, Status.CONVERGED), (has_moved, Status.RUNNING), otherwise=status
            )
            now_held = where(holds, corners, held & is_minimum)
            least = where(has_moved, at.norm, seen.least)
            mirrors = ~was_held & runaways.has_run(at, origin) & self.may_restart
            # New tries would end as they did at the first inspection.
            mirrors &= (status == int(Status.STALLED)) | (iterations == _INSPECTIONS[0])
            phase = first_status(
                (holds, Phase.HOLD), (mirrors, Phase.MIRROR), otherwise=Phase.RESUME
            )
            return turn._replace(
                tally=Tally(status, iterations + has_moved.astype(np.int32), trace),
                aside=turn.aside._replace(held=now_held, seen=seen._replace(least=least)),
            ).entering(phase)

        def conclude() -> _Turn:
            return cond(turn.tally.status == int(Status.CONVERGED), judge_saddle, judge_kinks)

        return cond(turn.number == 2 * at.x.size, conclude, lambda: turn)

    def _after_trial(self, turn: _Turn) -> _Turn:
        at, held, reached = turn.aside.ended, turn.aside.held, turn.state.current
        has_converged = is_success(turn.state.status)
        # A mirror that is merely lower so far may be in a worse valley than the main solve.
        counts = has_converged | ~turn.is_in(Phase.MIRROR)
        seen = curvature.with_trial(turn.aside.seen, at, reached, counts)
        turn = turn._replace(number=turn.number + 1).having_seen(seen)
        trials = first_status(
            (turn.is_in(Phase.ESCAPE), len(curvature.ESCAPE_DISTANCES)),
            (turn.is_in(Phase.MIRROR), min(runaways.MAX_MIRRORS, at.x.size + 1)),
            otherwise=1,
        )

        def inspect_again() -> _Turn:
            """After a HOLD. The held parameters had no columns in it, and keep their old norms."""
            ended = replace(
                _without_model(reached),
                column_norms=where(held, at.column_norms, reached.column_norms),
                scale=at.scale,
                free=reached.free | held,
            )
            fresh = Vicinity.around(ended)._replace(least=seen.least)
            aside = turn.aside._replace(ended=ended, seen=fresh)
            return turn._replace(aside=aside).entering(Phase.DIFFERENCES)

        def conclude() -> _Turn:
            """The move to a lower point is one step, if the budget allows for one."""
            status, iterations, trace = turn.tally
            is_lower, has_budget = seen.least < np.inf, iterations < self.max_iterations
            leaves = is_lower & has_budget
            status = first_status(
                (leaves, Status.RUNNING), (is_lower, Status.MAX_ITERATIONS), otherwise=status
            )
            lowest, least = select(leaves, seen.lowest, at.x), where(leaves, seen.least, np.inf)
            found = seen._replace(lowest=lowest, least=least)
            aside = turn.aside._replace(held=held & False, seen=found)
            tally = Tally(status, iterations + leaves.astype(np.int32), trace)
            return turn._replace(tally=tally, aside=aside).entering(Phase.RESUME)

        was_held: Flag = turn.is_in(Phase.HOLD) & has_converged
        is_settled = was_held & ~cond(was_held, reached.model.may_lack_rank, lambda: was_held)
        return cond(
            turn.number == trials, lambda: cond(is_settled, inspect_again, conclude), lambda: turn
        )

    def _after_resume(self, turn: _Turn) -> _Turn:
        fresh, (status, iterations, trace) = turn.state, turn.tally
        goes_on = status == int(Status.RUNNING)
        if turn.aside is not None:
            fresh, trace = _resumed(fresh, turn.aside, turn.tally)
        if trace is not None:
            trace = select(iterations == 0, fresh.history, trace)
        status = first_status(
            (~goes_on, status),
            (fresh.running & (iterations >= self.max_iterations), Status.MAX_ITERATIONS),
            otherwise=fresh.status,
        )
        state = fresh._replace(status=status, iterations=iterations, history=trace)
        phase = where(goes_on, int32(Phase.STEPS), int(Phase.DONE))
        return turn._replace(state=state).entering(phase)


def _next_inspection(iterations: Array) -> Array:
    return first_status(*((iterations < count, count) for count in _INSPECTIONS), otherwise=_NEVER)


def _resumed(
    fresh: State[Evaluation], aside: _Aside, tally: Tally
) -> tuple[State[Evaluation], History | None]:
    """Give `fresh` the scale and damping that still apply, and add any move to the history."""
    at, ended, trace = fresh.current, aside.ended, tally.history
    has_moved = aside.seen.least < np.inf
    if trace is not None:
        step, unknown = at.x.coordinates - ended.x.coordinates, np.nan * at.norm
        left = history.record(trace, tally.iterations, at, unknown, unknown, step, has_moved)
        trace = select(has_moved, left, trace)
    # The first RESUME of a round has no past, which shows in its scale.
    stays = ~has_moved & (ended.scale > 0).any()
    is_on_kink = aside.held.any()
    at = replace(
        at,
        scale=where(stays | (is_on_kink & (at.column_norms == 0)), ended.scale, at.scale),
        offset=where(is_on_kink, ended.offset, at.offset),
        held=aside.held,
    )
    return fresh._replace(current=at, damping=select(stays, aside.damping, fresh.damping)), trace


def _set_aside(turn: _Turn, survey: RankSurvey | None = None) -> _Turn:
    state, at = turn.state, turn.state.current
    aside = _Aside(
        ended=_without_model(at),
        held=namespace(at.free).zeros_like(at.free),
        damping=state.damping,
        seen=Vicinity.around(at),
        survey=survey or RankSurvey.blank(at),
    )
    return turn._replace(tally=Tally(state.status, state.iterations, state.history), aside=aside)


def _without_model(at: Evaluation) -> Evaluation:
    return replace(at, model=None, held=None)  # type: ignore[arg-type]


def _done(turn: _Turn) -> _Turn:
    return turn.entering(Phase.DONE)
