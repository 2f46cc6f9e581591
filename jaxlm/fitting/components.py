"""What a result knows of the parts of its model."""

from collections.abc import Mapping, Sequence

from jaxlm.models.model import Model
from jaxlm.models.shape import Shape
from jaxlm.numerics import Array
from jaxlm.pytrees import PyTree
from jaxlm.results.report import Table, with_error

# The label and the kind of each, and itself if it is ready-made: the user's own may not pickle.
Components = tuple[tuple[str, str, Shape | None], ...]


def of(model: object) -> Components:
    parts = model._parts if isinstance(model, Model) else {}
    return tuple(
        (label, type(part).__name__, part if isinstance(part, Shape) else None)
        for label, part in parts.items()
    )


def derived(parts: Components, labels: Sequence[str] | None, params: PyTree) -> dict[str, Array]:
    named = params if labels is None else dict(zip(labels, params, strict=True))
    return {
        shape._full(name): value
        for _, _, shape in parts
        if shape is not None
        for name, value in shape._derived(shape._unprefixed(named)).items()
    }


def tables(
    parts: Components, values: Mapping[str, float], errors: Mapping[str, float]
) -> list[Table]:
    rows = []
    for label, kind, shape in parts:
        names = [] if shape is None else list(map(shape._full, shape._derived_names))
        cells = [(k, *with_error(float(values[k]), float(errors[k]))) for k in names]
        first, *rest = cells or [("", "", "")]
        rows += [(label, kind, *first), *(("", "", *row) for row in rest)]
    header = ("component", "model", *(("derived", "value", "error") if values else ("", "", "")))
    return [Table(header, rows, "<<<>>")] if values or len(parts) > 1 else []
