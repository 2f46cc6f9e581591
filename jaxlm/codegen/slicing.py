"""Rewriting a traced function to compute a slice of its result from slices of its data.

The sliced axis is followed backward from the result. It passes through any operation that treats
each entry along it independently. Where it cannot, the value is computed whole beforehand if it
does not depend on the parameters, like `x.mean()`. Otherwise the function cannot be sliced.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jax import lax
from jax.extend import core

from jaxlm.numerics import Array
from jaxlm.tracing.program import ELEMENTWISE, Instruction, Program, pruned, sizes_in

# The axis along which a value is sliced, or None if it is needed whole.
Axis = int | None

# Each slice computes again what it needs whole, so that must be small.
_MOST_WHOLE_ENTRIES = 4096
# The parameters of an equation that hold the shape of its result.
_SHAPES = {
    "broadcast_in_dim": "shape",
    "dynamic_slice": "slice_sizes",
    "gather": "slice_sizes",
    "reshape": "new_sizes",
    "slice": "limit_indices",
}


class Slicing(NamedTuple):
    data: Program  # from the original inputs to the arrays that are to be sliced
    axes: list[Axis]  # where each of those arrays is sliced
    piece: Program  # from those slices and the parameters to a slice of the result

    def cut(self, data: Sequence[Array], start: Array, size: int) -> list[Array]:
        """The slices of the results of `data` that begin at `start`."""
        return [
            array if axis is None else lax.dynamic_slice_in_dim(array, start, size, axis)
            for array, axis in zip(data, self.axes, strict=True)
        ]


def slicing(program: Program, parameters: tuple[int, ...], axis: int, size: int) -> Slicing | None:
    """Rewrite a program to give `size` entries along `axis` of its one result, if it can be."""
    varying = _dependents(program, parameters)
    numbers = itertools.count()
    # For each old register, and each axis along which it is wanted, its register in the piece.
    wanted: dict[int, dict[Axis, int]] = defaultdict(lambda: defaultdict(numbers.__next__))
    # Those of them that the piece is given, and does not compute.
    given: dict[tuple[int, Axis], int] = {}
    result, instructions = wanted[program.outputs[0]][axis], []
    for equation, inputs, outputs in reversed(program.instructions):
        if equation.effects:
            return None
        for along in dict.fromkeys(a for output in outputs for a in wanted[output]):
            axes = [None] * len(inputs) if along is None else _operand_axes(equation, along)
            if outputs[0] not in varying and (along is None or axes is None):
                given |= {(i, along): wanted[i][along] for i in outputs if along in wanted[i]}
                continue
            if axes is None or (along is None and max(sizes_in(equation)) > _MOST_WHOLE_ENTRIES):
                return None
            reads = tuple(wanted[i][a] for i, a in zip(inputs, axes, strict=True))
            writes = tuple(wanted[output][along] for output in outputs)
            instructions.append(Instruction(_resized(equation, along, size), reads, writes))
    if any(along is not None for i in parameters for along in wanted[i]):
        return None
    sources = (i for i in (*program.inputs, *program.literals) if i not in parameters)
    given |= {(i, along): new for i in sources for along, new in wanted[i].items()}
    known = {key: new for key, new in given.items() if key[0] in program.literals}
    given = {key: new for key, new in given.items() if key not in known}
    piece = Program(
        inputs=(*given.values(), *(wanted[i][None] for i in parameters)),
        literals={new: program.literals[i] for (i, _), new in known.items()},
        instructions=tuple(reversed(instructions)),
        outputs=(result,),
    )
    return Slicing(pruned(program, [i for i, _ in given]), [along for _, along in given], piece)


def _dependents(program: Program, registers: Collection[int]) -> set[int]:
    found = set(registers)
    for _, inputs, outputs in program.instructions:
        if found.intersection(inputs):
            found.update(outputs)
    return found


def _resized(equation: core.JaxprEqn, axis: Axis, size: int) -> core.JaxprEqn:
    name = _SHAPES.get(equation.primitive.name)
    if axis is not None and equation.primitive.name == "gather":
        axis = _gathered_whole(equation, axis)
    if axis is None or name is None:
        return equation
    shape = tuple(size if i == axis else length for i, length in enumerate(equation.params[name]))
    return equation.replace(params=equation.params | {name: shape})


def _operand_axes(equation: core.JaxprEqn, axis: int) -> Sequence[Axis] | None:
    """The axis of each operand that becomes `axis` of the result, if there is such a thing."""
    name, params = equation.primitive.name, equation.params
    shapes, result = [atom.aval.shape for atom in equation.invars], equation.outvars[0].aval.shape

    def without(dropped: Collection[int], operand: int = 0) -> list[int]:
        return [a for a in range(len(shapes[operand])) if a not in dropped]

    if name in ELEMENTWISE:
        return [axis if shape and shape[axis] > 1 else None for shape in shapes]
    if name == "broadcast_in_dim":
        source = dict(zip(params["broadcast_dimensions"], itertools.count())).get(axis)
        return [source if source is not None and shapes[0][source] > 1 else None]
    if name in ("concatenate", "dynamic_slice", "slice", "split") and (
        shapes[0][axis] == result[axis] and params.get("axis") != axis
    ):
        return [axis if shape else None for shape in shapes]
    if name == "stack" and axis != params["axis"]:
        return [axis - (axis > params["axis"])] * len(shapes)
    if name == "unstack":
        return [without([params["axis"]])[axis]]
    if name == "squeeze":
        return [without(params["dimensions"])[axis]]
    if name in ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min"):
        return [without(params["axes"])[axis]]
    if name == "transpose":
        return [params["permutation"][axis]]
    if name == "reshape" and params["dimensions"] is None:
        place = math.prod(result[:axis]), result[axis]
        same = [a for a, n in enumerate(shapes[0]) if (math.prod(shapes[0][:a]), n) == place]
        return same or None
    if name == "dot_general":
        summed, shared = params["dimension_numbers"]
        left, right = (without([*summed[side], *shared[side]], side) for side in (0, 1))
        own: list[Sequence[Axis]] = [*((a, None) for a in left), *((None, a) for a in right)]
        return [*zip(*shared, strict=True), *own][axis]
    if name == "gather":
        numbers = params["dimension_numbers"]
        if (source := _gathered_whole(equation, axis)) is not None:
            return [source, None]
        if axis not in numbers.offset_dims and not numbers.operand_batching_dims:
            return [None, axis - sum(offset < axis for offset in numbers.offset_dims)]
    return None


def _gathered_whole(gather: core.JaxprEqn, axis: int) -> Axis:
    """The axis of the operand that is copied whole to this axis of the result, if one is."""
    numbers, shape = gather.params["dimension_numbers"], gather.invars[0].aval.shape
    if axis not in numbers.offset_dims:
        return None
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    source: int = [a for a in range(len(shape)) if a not in dropped][
        numbers.offset_dims.index(axis)
    ]
    is_whole = gather.params["slice_sizes"][source] == shape[source]
    return source if is_whole and source not in numbers.start_index_map else None
