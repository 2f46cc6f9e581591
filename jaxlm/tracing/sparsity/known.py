"""Values that follow from constants and concrete data, computed only when a rule asks for them.

Each eager JAX operation would compile, so the common primitives run in NumPy, and all others that a
value needs are compiled together. An index must be the very one that XLA will compute, so for it
arithmetic that rounds is compiled too. To see where a factor is zero, NumPy's rounding will do.
"""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxlm.codegen.internals import bind, outside_any_trace
from jaxlm.numerics import Array, HostArray
from jaxlm.tracing.sparsity.moves import MOVES, moved, windows_of


def _remainder(a: HostArray, b: HostArray) -> HostArray:
    return np.fmod(a, b) if a.dtype.kind == "f" else np.where(b != 0, np.fmod(a, b), a)


def _divide(a: HostArray, b: HostArray) -> HostArray:
    """XLA rounds a quotient of integers toward zero, and sets all its bits if b is zero."""
    return a / b if a.dtype.kind in "fc" else np.where(b != 0, (a - np.fmod(a, b)) // b, ~b)


# These give results that their operands do not determine.
_UNDETERMINED = frozenset({"empty", "empty2", "platform_index", "rng_uniform"})
_ELEMENTWISE: dict[str, Callable[..., HostArray]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "ceil": np.ceil,
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
    "convert_element_type": np.asarray,
    "copy": np.asarray,
    "cos": np.cos,
    "div": _divide,
    "eq": np.equal,
    "exp": np.exp,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": _remainder,
    "select_n": lambda which, *cases: np.choose(which, cases, mode="clip"),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
_REDUCTIONS = {"reduce_and": np.bitwise_and, "reduce_or": np.bitwise_or, "reduce_sum": np.add}
_IN_NUMPY = {*_ELEMENTWISE, *_REDUCTIONS, *MOVES, "dynamic_slice", "gather", "integer_pow", "iota"}
# On floats, XLA may round these otherwise than NumPy does.
_ROUNDING = frozenset("add cos div exp integer_pow mul reduce_sum rem sin sqrt square sub".split())
# `np.choose` takes no more arrays.
_MOST_CASES = 32
# A larger result is compiled, so that the steps to it are fused and take no memory.
_LARGEST_IN_NUMPY = 2**22


@dataclass(eq=False)
class _Node:
    """An equation on known operands, or without one, a given array."""

    equation: core.JaxprEqn | None
    operands: Sequence["Known"]
    # The results once they are computed, by whether they are exactly XLA's.
    results: dict[bool, list[Array]] = field(default_factory=dict)
    order: int = field(default_factory=itertools.count().__next__)


class Known(NamedTuple):
    node: _Node
    place: int  # among the node's results
    aval: jax.core.ShapedArray
    sources: frozenset[Hashable]  # the labels of the given arrays that it depends on

    def value(self) -> HostArray:
        _evaluate(_missing([self.node], exactly=True), exactly=True)
        return np.asarray(self._computed(exactly=True))

    def estimate(self, may_compile: bool) -> HostArray | None:
        """The value up to rounding, or None if that needs a compilation and may not have one."""
        nodes = _missing([self.node], exactly=False)
        if not (may_compile or all(_suits_numpy(node.equation, exactly=False) for node in nodes)):
            return None
        _evaluate(nodes, exactly=False)
        return np.asarray(self._computed(exactly=False))

    def _computed(self, exactly: bool) -> Array:
        results = self.node.results
        value = results[exactly or True in results][self.place]
        return np.asarray(value, self.aval.dtype) if _is_plain(self.aval) else value


def given(
    value: Array, aval: jax.core.ShapedArray, sources: frozenset[Hashable] = frozenset()
) -> Known | None:
    if isinstance(value, jax.core.Tracer):
        return None
    return Known(_Node(None, (), {True: [value]}), 0, aval, sources)


def is_determined(equation: core.JaxprEqn) -> bool:
    """Whether its results are known if its operands are."""
    return not equation.effects and equation.primitive.name not in _UNDETERMINED


def results_of(equation: core.JaxprEqn, operands: Sequence[Known]) -> list[Known]:
    node, sources = _Node(equation, operands), frozenset().union(*(o.sources for o in operands))
    return [Known(node, i, var.aval, sources) for i, var in enumerate(equation.outvars)]


def _is_plain(aval: jax.core.ShapedArray) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.dtype.kind in "biufc"


def _missing(wanted: Iterable[_Node], exactly: bool) -> list[_Node]:
    """The nodes that are yet to be computed for these, in order."""
    found, waiting = set(), list(wanted)
    while waiting:
        node = waiting.pop()
        if node not in found and not node.results.keys() & {True, exactly}:
            found.add(node)
            waiting += [operand.node for operand in node.operands]
    return sorted(found, key=lambda node: node.order)


def _suits_numpy(equation: core.JaxprEqn, exactly: bool) -> bool:
    name, avals = equation.primitive.name, [v.aval for v in (*equation.invars, *equation.outvars)]
    if name not in _IN_NUMPY or not all(map(_is_plain, avals)):
        return False
    if avals[-1].size > _LARGEST_IN_NUMPY and name not in MOVES:
        return False
    first, result = avals[0].dtype, avals[-1].dtype
    if name == "convert_element_type":
        # NumPy treats imaginary parts, and floats beyond an integer's range, in its own way.
        return first.kind not in "fc" or result.kind in (first.kind, "c")
    if name == "select_n":
        return len(avals) <= _MOST_CASES
    if name in _ROUNDING:
        return first == result and not (exactly and result.kind in "fc")
    return True


def _evaluate(nodes: list[_Node], exactly: bool) -> None:
    """Compute the last of the nodes."""
    if others := [node for node in nodes if not _suits_numpy(node.equation, exactly)]:
        compiled = _missing(others, exactly)
        last, is_compiled = nodes[-1], set(compiled)
        nodes = [node for node in nodes if node not in is_compiled]
        needed = {last, *(operand.node for node in nodes for operand in node.operands)}
        _compile(compiled, [node for node in compiled if node in needed], exactly)
    with np.errstate(all="ignore"):
        for node in nodes:
            operands = [np.asarray(operand._computed(exactly)) for operand in node.operands]
            node.results[exactly] = [*_in_numpy(node.equation, operands)]


def _compile(nodes: list[_Node], wanted: list[_Node], exactly: bool) -> None:
    """Compute the nodes in one program, and keep the results of those that are wanted."""
    inner = set(nodes)
    outer = {o[:2]: o for node in nodes for o in node.operands if o.node not in inner}

    def run(*arguments: Array) -> list[list[Array]]:
        values = dict(zip(outer, arguments, strict=True))
        results = {}
        for node in nodes:
            results[node] = bind(node.equation, [values[o[:2]] for o in node.operands])
            values.update(((node, i), result) for i, result in enumerate(results[node]))
        return [results[node] for node in wanted]

    with outside_any_trace():
        results = jax.jit(run)(*(operand._computed(exactly) for operand in outer.values()))
    for node, own in zip(wanted, results, strict=True):
        node.results[exactly] = own


def _in_numpy(equation: core.JaxprEqn, arrays: list[HostArray]) -> list[HostArray]:
    name, params, aval = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in MOVES:
        return moved(equation, arrays)
    if name in _ELEMENTWISE:
        result = _ELEMENTWISE[name](*arrays)
    elif name in _REDUCTIONS:
        result = _REDUCTIONS[name].reduce(arrays[0], tuple(params["axes"]))
    elif name == "integer_pow":
        result = arrays[0] ** params["y"]
    elif name == "iota":
        result = np.indices(aval.shape, sparse=True)[params["dimension"]]
    else:
        starts = list(np.moveaxis(arrays[1], -1, 0)) if name == "gather" else arrays[1:]
        places = windows_of(equation).places(starts)
        result = arrays[0].ravel()[places.flat]
        if not places.is_inside.all():
            result = np.where(places.is_inside, result, params["fill_value"])
    return [np.broadcast_to(np.asarray(result).astype(aval.dtype, copy=False), aval.shape)]
