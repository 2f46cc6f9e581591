"""Compiling for an NVIDIA GPU without one, and counting what the compiler made. Nothing is run."""

import math
import os
import re
import subprocess
import tempfile
from importlib.metadata import distribution
from pathlib import Path
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxlm.batch.stages import STEP_SCOPE, STEPS_PER_TURN

_COMMON = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# From the data sheets, as an A100 and an H100 have them.
_OWN = {
    "cuda_compute_capability": ("{ major: 8 }", "{ major: 9 }"),
    "core_count": (108, 132),
    "fpus_per_core": (64, 128),
    "clock_rate_ghz": (1.41, 1.98),
    "device_memory_size": (40 * 2**30, 80 * 2**30),
    "memory_bandwidth": (1555 * 10**9, 3350 * 10**9),
    "l2_cache_size": (40 * 2**20, 50 * 2**20),
    "shared_memory_per_core": (164 * 2**10, 228 * 2**10),
    "shared_memory_per_block_optin": (163 * 2**10, 227 * 2**10),
}
GPUS = ("A100", "H100")

_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(.*)", re.MULTILINE)


class Step(NamedTuple):
    """Work in a loop, with the loop's test. `traffic` is the bytes of its operands and results."""

    kernels: float
    traffic: float
    spills: int


class Program(NamedTuple):
    hlo: str
    temporary_bytes: int
    spills: dict[str, int]  # the bytes for each kernel
    seconds: float  # to trace and compile, on all cores together, which other jobs hardly change

    @property
    def library_calls(self):
        return set(re.findall(r'custom_call_target="(.*?)"', self.hlo))

    def widest_step(self):
        """A step of the first pass, in the stage with the most traffic."""
        inner = (loop for loop in self._loops() if STEP_SCOPE in loop and " while(" not in loop)
        kernels, traffic, spills = max(map(self._turn, inner), key=lambda turn: turn.traffic)
        return Step(kernels / STEPS_PER_TURN, traffic / STEPS_PER_TURN, spills)

    def all_loops(self):
        """One turn of every loop, for a program whose step holds loops of its own."""
        return Step(*map(sum, zip(*map(self._turn, self._loops()), strict=True)))

    def _loops(self):
        """The text of each loop's test and body."""
        for names in re.findall(r"condition=%([\w.-]+), body=%([\w.-]+)", self.hlo):
            found = (re.search(rf"^%{re.escape(n)} .*?^}}", self.hlo, re.M | re.S) for n in names)
            yield "\n".join(each[0] for each in found)

    def _turn(self, loop):
        instructions = _INSTRUCTION.findall(loop)
        sizes = {name: _bytes(result) for name, result, *_ in instructions}
        kernels = {
            name: sizes[name] + sum(sizes[each] for each in re.findall(r"%([\w.-]+)", operands))
            for name, _, kind, operands, _ in instructions
            if kind in ("fusion", "copy", "custom-call")
        }
        spills = sum(self.spills.get(re.sub(r"[.-]", "_", name), 0) for name in kernels)
        return Step(len(kernels), sum(kernels.values()), spills)


def _bytes(types):
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", types)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape)))
        for bits, shape in arrays
    )


def _device(gpu):
    fields = _COMMON | {name: values[GPUS.index(gpu)] for name, values in _OWN.items()}
    info = " ".join(f"{name}: {value}" for name, value in fields.items())
    config = (
        f'platform_name: "CUDA" device_description_str: "{gpu}" gpu_device_info {{ {info} }} '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 10 }"
    )
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")


def _spills(path):
    ptxas = distribution("nvidia-cuda-nvcc-cu12").locate_file("nvidia/cuda_nvcc/bin/ptxas")
    (target,) = set(re.findall(r"\.target (\w+)", path.read_text()))
    command = [ptxas, "--verbose", "--gpu-name", target, "-o", path.with_suffix(".cubin"), path]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    found = re.findall(r"properties for (\w+)\s+\d+ bytes stack frame, (\d+) bytes spill", log)
    return {name: int(count) for name, count in found}


def _cpu_seconds():
    """Of this process, and of those that it has waited for, such as `ptxas`."""
    return sum(os.times()[:4])


def compile_for(gpu, function, *examples):
    sharding = NamedSharding(Mesh(_device(gpu).devices, ("gpu",)), PartitionSpec())
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding), examples
    )
    began = _cpu_seconds()
    lowered = jax.jit(function).lower(*shapes)
    with tempfile.TemporaryDirectory() as folder:
        compiled = lowered.compile({"xla_dump_to": folder, "xla_dump_emitter_re": "^(llvm|ptx)$"})
        seconds = _cpu_seconds() - began
        modules = [path for path in Path(folder).glob("*.ptx") if ".entry" in path.read_text()]
        spills = {name: count for path in modules for name, count in _spills(path).items()}
    assert spills, "The compiler left no PTX to read."
    temporary_bytes = compiled.memory_analysis().temp_size_in_bytes
    return Program(compiled.as_text(), temporary_bytes, spills, seconds)
