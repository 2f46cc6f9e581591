"""Factors that share one residual function, and the variables that they join."""

import hashlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxlm.graph.groups import check_noise
from jaxlm.inputs.arrays import as_array, is_concrete, is_number_list
from jaxlm.inputs.functions import require_callable
from jaxlm.losses import Loss
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree, without_init

# The name of values that are one array, and not a dict.
UNNAMED = None

AnyLoss = Loss | Callable[..., object] | None


@dataclass(frozen=True)
class Wiring:
    """For each variable of a residual, a name and a row of `indices`. It compares by content."""

    names: tuple[Hashable, ...]
    digest: bytes
    indices: np.ndarray = field(compare=False)

    @classmethod
    def of(cls, variables: object) -> "Wiring":
        if isinstance(variables, Wiring):
            return variables
        tables = [(name, _index_columns(given)) for name, given in _with_names(variables)]
        names = tuple(name for name, table in tables for _ in table)
        counts = {len(column) for _, table in tables for column in table if column.ndim}
        if not names or len(counts) > 1:
            raise ValueError(
                f"variables has index arrays of lengths {sorted(counts)}. Give at least one, each "
                "with an entry for every factor."
            )
        columns = np.broadcast_arrays(*(np.atleast_1d(c) for _, table in tables for c in table))
        indices = np.stack(columns).astype(np.int32)
        indices.flags.writeable = False
        return cls(names, hashlib.sha256(indices.tobytes()).digest(), indices)


def _with_names(variables: object) -> list[tuple[Hashable, object]]:
    if isinstance(variables, Mapping):
        return list(variables.items())
    if isinstance(variables, list | tuple) and variables and all(map(_is_named, variables)):
        return list(variables)
    return [(UNNAMED, variables)]


def _is_named(entry: object) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 2 and isinstance(entry[0], str)


def _index_columns(given: object) -> list[np.ndarray]:
    if not is_concrete(given):
        raise TypeError(
            "variables holds traced indices, but the structure must be known beforehand. Make "
            "them with NumPy, outside jit."
        )
    table = np.asarray(as_array(given, "variables"))
    if table.size and table.dtype.kind not in "iu":
        raise TypeError(f"variables has dtype {table.dtype}. Give integer indices.")
    if table.ndim > 2:
        raise ValueError(f"variables has shape {table.shape}. Give one row for each factor.")
    if table.size and not 0 <= table.min() <= table.max() < 2**31:
        raise ValueError(
            f"variables has indices from {table.min()} to {table.max()}. Give positions in the "
            "values, counted from 0."
        )
    return list(table.T) if table.ndim == 2 else [table]


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, init=False, eq=False, repr=False)
class Factors:
    """Many factors of one form. A pytree, whose leaves are the data, the noise and the loss.

    Args:
        residual: `residual(*variables, *data)` for one factor, written with `jax.numpy`.
        variables: Integer indices, with a row for each factor and a column for each variable that
            it joins. For values in a dict, a dict of such arrays, in the order of the arguments,
            or a list of `(name, indices)`. A lone integer is a variable that all factors share.
        data: An argument, or a tuple of them, whose arrays have a row for each factor. Scalars are
            shared, as is whatever `residual` closes over.
        sigma: Deviations that broadcast to (factors, entries of the residual).
        information: In place of `sigma`, an inverse covariance: one for all, or one for each.
        loss: One of `jaxlm.losses`, or a function ρ(z), of each factor's whitened squared norm.
        jac: `"fwd"`, `"rev"`, or a function with the arguments of `residual` that returns one
            Jacobian for each variable, in its tangent space.

    >>> Factors(lambda a, b, gap: b - a - gap, [[0, 1], [1, 2]], [1.0, 2.0], sigma=0.1)
    Factors(<lambda>, 2 factors)
    """

    residual: Callable[..., PyTree]
    data: tuple[PyTree, ...]
    sigma: Array | None
    information: Array | None
    loss: AnyLoss
    jac: str | Callable[..., PyTree] | None
    _wiring: Wiring

    def __init__(
        self,
        residual: Callable[..., PyTree],
        variables: object,
        data: PyTree = (),
        *,
        sigma: Any = None,
        information: Any = None,
        loss: AnyLoss = None,
        jac: str | Callable[..., PyTree] | None = None,
    ) -> None:
        require_callable(residual, "residual")
        if not (callable(jac) or jac in (None, "fwd", "rev")):
            raise ValueError(f"jac is {jac!r}. Use 'fwd', 'rev' or a function.")
        sigma = None if sigma is None else as_array(sigma, "sigma", np.inf)
        information = None if information is None else as_array(information, "information")
        check_noise(sigma, information)
        arguments = data if type(data) is tuple else (data,)
        data = jax.tree.map(lambda a: as_array(a, "data"), arguments, is_leaf=_is_array_list)
        vars(self).update(residual=residual, data=data, sigma=sigma, information=information)
        vars(self).update(loss=loss, jac=jac, _wiring=Wiring.of(variables))

    @property
    def indices(self) -> np.ndarray:
        """A row for each factor, and a column for each variable that it joins."""
        return self._wiring.indices.T

    def replace(self, **changes: Any) -> "Factors":
        """A copy with other values for some arguments of the constructor."""
        kept = {name: value for name, value in vars(self).items() if name != "_wiring"}
        if changes.keys() & {"sigma", "information"}:
            kept.update(sigma=None, information=None)
        return Factors(**{**kept, "variables": self._wiring, **changes})

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return f"Factors({getattr(self.residual, '__name__', 'function')}, {len(self)} factors)"

    def tree_flatten(self) -> tuple[list[PyTree], Hashable]:
        fields, names = dict(vars(self)), ["data", "sigma", "information"]
        if self.loss is not None and jax.tree.structure(self.loss).node_data() is not None:
            names.append("loss")
        return [fields.pop(name) for name in names], (tuple(names), tuple(sorted(fields.items())))

    @classmethod
    def tree_unflatten(cls, structure: Any, children: list[PyTree]) -> "Factors":
        names, others = structure
        return without_init(cls, **dict(zip(names, children, strict=True)), **dict(others))


def _is_array_list(node: object) -> bool:
    return isinstance(node, list) and (not node or is_number_list(node))
