"""A result as a pandas DataFrame."""

from typing import Any

import numpy as np

from jaxlm.core.status import Status
from jaxlm.extras import require


def frame_of(parameters: dict[str, Any], facts: dict[str, Any]) -> Any:
    """One row for each solve. A fact whose name a parameter has taken gets an underscore."""
    pandas = require("pandas", "pandas")
    status = np.asarray(facts["status"])
    flat = {name: np.ravel(np.asarray(values)) for name, values in facts.items()}
    flat["status"] = pandas.Categorical.from_codes(status.ravel(), [code.name for code in Status])
    columns = {name: np.ravel(values) for name, values in parameters.items()}
    for name, values in flat.items():
        while name in columns:
            name += "_"
        columns[name] = values
    axes = [range(length) for length in status.shape]
    index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else None
    return pandas.DataFrame(columns, index)
