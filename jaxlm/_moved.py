"""The module names that released pickles give for classes that have since moved."""

import sys
from types import ModuleType


def keep_names(old_modules: dict[str, str]) -> None:
    """Let `pickle` find in each new module what it looks for under the old name."""
    for old, new in old_modules.items():
        sys.modules[old] = sys.modules[new]
        parent = old.rpartition(".")[0]
        # An import of the old name begins with its package, which may be gone too.
        if parent not in sys.modules:
            sys.modules[parent] = package = ModuleType(parent)
            package.__path__ = []
