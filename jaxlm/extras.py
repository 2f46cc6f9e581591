"""Optional dependencies, and warnings that point at the caller."""

import importlib
import sys
import warnings
from types import ModuleType

# A warning skips the frames of jaxlm, and of the libraries that it calls back through.
_SKIPPED = ("jaxlm", "jax", "contextlib", "numpy")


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


def warn(message: str) -> None:
    """Issue a `UserWarning` that points at the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _SKIPPED:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, level)
