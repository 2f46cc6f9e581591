"""How a tangent step moves the parameters. The names listed here are public."""

from jaxlm.manifolds.elements import Stacked, local, retract, stack
from jaxlm.manifolds.spd import SPD
from jaxlm.manifolds.sphere import Sphere

__all__ = ["SPD", "Sphere", "Stacked", "local", "retract", "stack"]
