"""The loop of a solve, whose checks are phases of it.

Each turn runs the iteration from some point, and the phase reads where that ended:

    STEPS      the solve proper. If it converges with dependent columns, it is set aside for
    CURVATURE  evaluations beside it, which give the Hessian, and for
    ESCAPE     a few steps from points along a negative curvature. Then
    RESUME     evaluates the point to go on from, and gives it the solve's count and history.

A round of constraints begins with RESUME too. All phases share the one call of `evaluate`, so a
trace holds the user's function and its Jacobian once.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlm.control import cond, select, surely, switch, while_loop
from jaxlm.core import history, iteration, saddles
from jaxlm.core.bounds import Box, move
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.history import History
from jaxlm.core.iteration import Evaluate, Method, Pause, State, Watch
from jaxlm.core.saddles import Look
from jaxlm.core.status import Status, first_status
from jaxlm.manifolds.point import Point
from jaxlm.numerics import Array, Flag, integer, on_host, where


class Phase(IntEnum):
    STEPS = 0
    RESUME = 1
    CURVATURE = 2
    ESCAPE = 3
    DONE = 4


class Tally(NamedTuple):
    """What a solve keeps when it goes on from another point. Any ending stands."""

    status: Array
    iterations: Array
    history: History | None


class _Turn(NamedTuple):
    phase: Array
    number: Array  # the turns so far in this phase
    state: State[Evaluation]  # where the iteration runs from
    # These are of the solve proper while it is set aside. On the host they are None until then.
    tally: Tally
    ended: Evaluation  # without its model
    look: Look


@dataclass(frozen=True)
class Loop:
    """`pause` and `watch` see only the steps of the solve proper.

    Without the `fallback`, a solve that may have ended on a saddle fails.
    """

    method: Method[Evaluation]
    evaluate: Evaluate
    box: Box | None
    max_iterations: int
    fallback: bool
    pause: Pause[Evaluation]
    watch: Watch[Evaluation] | None

    def run(self, state: State[Evaluation], tally: Tally | None = None) -> State[Evaluation]:
        """Until the solve ends or pauses. With a `tally`, the state has yet to be evaluated."""
        may_be_saddle = state.current.x.size <= saddles.MOST_PARAMETERS
        looks = may_be_saddle and self.fallback
        if tally is None and not looks:
            end = iteration.run(self.method, state, self.evaluate, self.pause, self.watch)
        else:
            end = self._in_phases(state, tally, looks)
        if looks or not may_be_saddle:
            return end
        doubt = saddles.is_suspect(end), Status.NEEDS_FALLBACK
        return end._replace(status=first_status(doubt, otherwise=end.status))

    def _in_phases(
        self, state: State[Evaluation], tally: Tally | None, looks: bool
    ) -> State[Evaluation]:
        readers = [self._after_steps if looks else _done, self._after_resume]
        if looks:
            readers += [self._after_difference, self._after_trial]

        def take_turn(turn: _Turn) -> _Turn:
            end = self._iterate(turn)
            turn = switch(turn.phase, readers, turn._replace(state=end))
            if not looks:
                return turn
            is_aside = (turn.phase != int(Phase.STEPS)) & (turn.phase != int(Phase.DONE))
            return turn._replace(
                state=cond(is_aside, lambda: self._aside(turn), lambda: turn.state)
            )

        phase = integer(Phase.STEPS if tally is None else Phase.RESUME)
        first = _Turn(phase, integer(0), state, tally, None, None)  # type: ignore[arg-type]
        if not on_host(state.current.x.coordinates):
            first = _set_aside(first) if looks else first
            first = first._replace(phase=jnp.int32(phase), tally=tally or first.tally)
        return while_loop(lambda turn: turn.phase != int(Phase.DONE), take_turn, first).state

    def _iterate(self, turn: _Turn) -> State[Evaluation]:
        is_proper = turn.phase == int(Phase.STEPS)
        if surely(is_proper):
            return iteration.run(self.method, turn.state, self.evaluate, self.pause, self.watch)
        steps = where(turn.phase == int(Phase.ESCAPE), integer(saddles.TRIAL_STEPS), 0)

        def pause(state: State[Evaluation]) -> Flag:
            is_spent = ~is_proper & (state.iterations >= steps)
            if surely(~is_proper):
                return is_spent
            return is_spent | (is_proper & self.pause(state))

        return iteration.run(self.method, turn.state, self.evaluate, pause)

    def _aside(self, turn: _Turn) -> State[Evaluation]:
        """The state that evaluates the point which the phase asks for."""
        at, look = turn.ended, turn.look

        def beside() -> Point:
            step = cond(
                turn.phase == int(Phase.ESCAPE),
                lambda: saddles.trial_step(look, turn.number),
                lambda: saddles.difference_step(at, turn.number),
            )
            return move(self.box, at.x, step, roughly=True)

        x = cond(turn.phase == int(Phase.RESUME), lambda: look.lowest, beside)
        return iteration.restarted(turn.state, x)

    def _after_steps(self, turn: _Turn) -> _Turn:
        return cond(
            saddles.is_suspect(turn.state),
            lambda: _entering(Phase.CURVATURE, _set_aside(turn)),
            lambda: _done(turn),
        )

    def _after_difference(self, turn: _Turn) -> _Turn:
        look = saddles.with_difference(turn.look, turn.ended, turn.number, turn.state.current)
        turn = turn._replace(number=turn.number + 1, look=look)

        def conclude() -> _Turn:
            found = saddles.with_descent(look, turn.ended)
            phase = where((found.descent != 0).any(), integer(Phase.ESCAPE), int(Phase.RESUME))
            return _entering(phase, turn._replace(look=found))

        return cond(turn.number == 2 * turn.ended.x.size, conclude, lambda: turn)

    def _after_trial(self, turn: _Turn) -> _Turn:
        look = saddles.with_trial(turn.look, turn.ended, turn.state.current)
        turn = turn._replace(number=turn.number + 1, look=look)

        def conclude() -> _Turn:
            """The move off a saddle is one step, if the budget allows for one."""
            status, iterations, trace = turn.tally
            is_saddle, has_budget = look.least < np.inf, iterations < self.max_iterations
            leaves = is_saddle & has_budget
            status = first_status(
                (leaves, Status.RUNNING), (is_saddle, Status.MAX_ITERATIONS), otherwise=status
            )
            tally = Tally(status, iterations + leaves.astype(np.int32), trace)
            lowest = select(leaves, look.lowest, turn.ended.x)
            return _entering(
                Phase.RESUME, turn._replace(tally=tally, look=look._replace(lowest=lowest))
            )

        return cond(turn.number == saddles.TRIALS, conclude, lambda: turn)

    def _after_resume(self, turn: _Turn) -> _Turn:
        fresh, (status, iterations, trace) = turn.state, turn.tally
        goes_on = status == int(Status.RUNNING)
        if trace is not None:
            if turn.look is not None:
                at, unknown = fresh.current, np.nan * fresh.current.norm
                step = at.x.coordinates - turn.ended.x.coordinates
                left = history.record(trace, iterations, at, unknown, unknown, step, goes_on)
                trace = select(goes_on & (turn.look.least < np.inf), left, trace)
            trace = select(iterations == 0, fresh.history, trace)
        status = first_status(
            (~goes_on, status),
            (fresh.running & (iterations >= self.max_iterations), Status.MAX_ITERATIONS),
            otherwise=fresh.status,
        )
        state = fresh._replace(status=status, iterations=iterations, history=trace)
        phase = where(goes_on, integer(Phase.STEPS), int(Phase.DONE))
        return _entering(phase, turn._replace(state=state))


def _set_aside(turn: _Turn) -> _Turn:
    state = turn.state
    return turn._replace(
        tally=Tally(state.status, state.iterations, state.history),
        ended=replace(state.current, model=None),  # type: ignore[arg-type]
        look=Look.around(state.current),
    )


def _entering(phase: Phase | Array, turn: _Turn) -> _Turn:
    code = integer(phase) if isinstance(phase, Phase) else phase
    return turn._replace(phase=code, number=integer(0))


def _done(turn: _Turn) -> _Turn:
    return _entering(Phase.DONE, turn)
