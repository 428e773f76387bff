"""Compile a CUDA kernel with NVRTC, and launch it through XLA's own call for PTX."""

import ctypes
import functools
import importlib.util
import re
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.machine import usable_devices
from jaxswarm.kernels.cuda_source import CudaWriter
from jaxswarm.kernels.graph import Graph
from jaxswarm.kernels.nodes import Unsupported
from jaxswarm.types import Array

# PTX for a T4, which the driver of any later GPU compiles for that. As in C, no arithmetic is fused.
_OPTIONS = (b"--gpu-architecture=compute_75", b"--std=c++17", b"--fmad=false", b"-w")
_PTX_VERSION = "7.8"  # NVRTC writes its own, which an older driver would refuse


@functools.cache
def find_nvrtc() -> ctypes.CDLL | None:
    """Return the NVRTC that `jax[cuda]` installs, or None."""
    package = importlib.util.find_spec("nvidia")
    for folder in (package and package.submodule_search_locations) or ():
        for path in sorted(Path(folder).glob("*/lib/libnvrtc.so.*"), reverse=True):
            for builtins in path.parent.glob("libnvrtc-builtins.so.*"):  # which it would look for on the system's path
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
    return None


def compile_to_ptx(nvrtc: ctypes.CDLL, source: str) -> str:
    """Return the PTX of some CUDA source. Nothing is written to disk."""
    program = ctypes.c_void_p()

    def read(what: str) -> str:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, text)
        return text.value.decode()

    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    try:
        if nvrtc.nvrtcCompileProgram(program, len(_OPTIONS), (ctypes.c_char_p * len(_OPTIONS))(*_OPTIONS)):
            raise Unsupported(f"a step that NVRTC does not compile ({read('ProgramLog')[:500]})")
        return re.sub(r"\.version \S+", f".version {_PTX_VERSION}", read("PTX"), count=1)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


class CudaKernel:
    """A graph as a CUDA kernel. The constructor writes its source."""

    def __init__(self, graph: Graph) -> None:
        nvrtc = find_nvrtc()
        if nvrtc is None:
            raise Unsupported('a GPU without NVRTC, which pip install "jax[cuda13]" brings')
        self._writer = CudaWriter(graph)
        self.source = self._writer.source()
        self._nvrtc = nvrtc
        self._jitted = jax.jit(self.launch, static_argnums=1)

    def compile(self) -> None:
        self._ptx = compile_to_ptx(self._nvrtc, self.source)

    def __call__(self, inputs: Sequence[Array], runs: int) -> list[Array]:
        """Run the kernel, and return its outputs on the device. Rows of a log that a run did not reach are not set."""
        return self._jitted(self._writer.packed(inputs), runs)

    def launch(self, inputs: Sequence[Array], runs: int) -> list[Array]:
        """Trace the kernel's launch, given its packed inputs."""
        given = iter(inputs)
        operands = []
        results = []
        for argument in self._writer.parameters.values():
            if argument.is_output:
                results.append(jax.ShapeDtypeStruct((runs, *argument.shape), argument.dtype))
            else:
                operands.append(jnp.asarray(next(given) if argument.value is None else argument.value, argument.dtype))
        sizes = {"grid_x": runs, "grid_y": 1, "grid_z": 1, "shared_mem_bytes": 0}
        threads = self._writer.threads(-(-runs // usable_devices()[0].core_count))
        sizes |= {"block_x": threads, "block_y": 1, "block_z": 1}
        outputs = jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results)(
            *operands,
            name="whole_run",
            kernel_type="ptx",
            kernel_data=self._ptx,
            **{name: np.int32(size) for name, size in sizes.items()},
        )
        return list(outputs[: len(results) - len(self._writer.spilled)])
