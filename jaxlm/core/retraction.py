"""From a damped step to a trial point: finite, within the bounds, and on the manifold."""

from jaxlm.core.bounds import Box, move
from jaxlm.core.evaluation import Evaluation
from jaxlm.core.iteration import Trial
from jaxlm.core.sparse_bounds import BoundedStep
from jaxlm.linear.model import Subproblem
from jaxlm.linear.sparse.model import Sparse
from jaxlm.numerics import Array, all_true, namespace, norm_near, safe_divisor, where
from jaxlm.pytrees import pytree, static


@pytree
class FeasibleRetraction:
    """A step that leaves the `box` is solved again `rounds` times, or by default until it fits."""

    box: Box | None = None
    rounds: int | None = static(default=None)

    def trial(self, at: Evaluation, subproblem: Subproblem, damping: Array, moves: Array) -> Trial:
        def solve(free: Array, shift: Array) -> Array:
            return at.model.subproblem(at.scale, free, shift).step(damping)

        def decrease(step: Array) -> Array:
            length = norm_near(at.scale * step, at.norm) / safe_divisor(at.norm)
            return at.predicted_decrease(step) - damping * length**2

        whole, dual_norm = subproblem.solve(damping)
        step, model = at.without_rounding_moves(whole), at.model
        box = None if self.box is None or self.box.is_known_inside(at.x, step) else self.box
        if box is not None and isinstance(model, Sparse) and self.rounds is None:
            step = BoundedStep(at, model, box, damping, decrease).restrict(step)
        elif box is not None:
            step = box.restrict(at.x, step, at.free, solve, decrease, self.rounds)
        step = where(moves & all_true(namespace(step).isfinite(step)), step, 0)
        x = move(box, at.x, step)
        unrestricted = None if self.box is None else whole
        return Trial(x, at.x.step_taken(x, step), damping, dual_norm, unrestricted)
