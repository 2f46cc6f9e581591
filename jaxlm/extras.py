"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        raise ModuleNotFoundError(
            f'This needs {package}. In a checkout of jaxlm, run: pip install ".[{extra}]", '
            f"or anywhere: pip install {package}",
            name=error.name,
        ) from error
