"""The package is laid out as the manual says."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(
        ".__init__"
    ): path.read_text("utf-8")
    for path in ROOT.glob("jaxlm/**/*.py")
}


def imported_by(source):
    """Imports within functions and for type checkers count too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                yield submodule if submodule in SOURCES else node.module


def test_no_imports_run_in_a_circle():
    imports = {name: SOURCES.keys() & imported_by(source) for name, source in SOURCES.items()}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("jaxlm.core.minimize") < order.index("jaxlm.solve")


def test_one_module_leans_on_the_internals_of_jax():
    signs = re.compile(r"jax\._src|jax\.__version|xla_metadata|xla_cpu_|gc\.get_|eval_context")
    assert [name for name, source in SOURCES.items() if signs.search(source)] == [
        "jaxlm.codegen.internals"
    ]


def test_the_files_that_the_manual_names_exist():
    text = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", text)) - {"out/notebooks/"}
    assert len(named) > 40
    assert [n for n in named if not ((ROOT / n).exists() or (ROOT / "jaxlm" / n).exists())] == []
