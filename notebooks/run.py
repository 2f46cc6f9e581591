"""Execute the notebooks, or those named, and write them with their outputs to out/notebooks/.

With --store, those that ran replace the stored ones.
"""

import os
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from itertools import compress
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
OUT = HERE.parent / "out" / "notebooks"
AT_ONCE = 2
SECONDS_PER_CELL = 600


class ThisInterpreter(KernelSpecManager):
    """An installed kernel named python3 may belong to another environment."""

    def get_kernel_spec(self, kernel_name):
        launch = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(argv=launch, language="python")


def execute(path):
    """Whether the notebook ran to its end. One that did not is written as far as it got."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        local = {"transport": "ipc", "ip": f"{folder}/kernel"}
        address = local if os.name == "posix" else {"transport": "tcp", "ip": "127.0.0.1"}
        kernel = AsyncKernelManager(kernel_spec_manager=ThisInterpreter(), **address)
        client = NotebookClient(notebook, kernel, timeout=SECONDS_PER_CELL, record_timing=False)
        # A backend chosen for scripts would leave the figures out.
        environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
        try:
            client.execute(cleanup_kc=True, cwd=str(HERE), env=environment)
        except Exception as error:
            print(f"{path.name} failed:\n{error}", file=sys.stderr, flush=True)
            return False
        finally:
            nbformat.write(notebook, OUT / path.name)
    print(f"{path.name} ran; see {OUT / path.name}", flush=True)
    return True


def main(arguments):
    paths = [Path(name) for name in arguments if name != "--store"] or sorted(HERE.glob("*.ipynb"))
    OUT.mkdir(parents=True, exist_ok=True)
    with ThreadPoolExecutor(AT_ONCE) as pool:
        results = list(pool.map(execute, paths))
    if "--store" in arguments:
        for path in compress(paths, results):
            shutil.copyfile(OUT / path.name, path)
    return 0 if results and all(results) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
