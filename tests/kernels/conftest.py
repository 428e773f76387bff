import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxswarm.kernels.c_kernel import CKernel, find_compiler
from jaxswarm.kernels.cuda_kernel import CudaKernel
from jaxswarm.kernels.cuda_source import CudaWriter
from jaxswarm.kernels.translation import repeated

# The threads take their turns forwards, backwards and shuffled. The last has the few threads of a crowded GPU.
ORDERS_AND_CROWDS = [(0, 1), (1, 1), (2, 1), (2, 32)]

ON_GPU = jax.default_backend() == "gpu"


@pytest.fixture(autouse=True)
def needs_a_compiler():
    if find_compiler() is None and not ON_GPU:
        pytest.skip("there is no C compiler")


class EmulatedKernel:
    """Stands for a `CudaKernel`. It runs the source under the address sanitiser, in several orders of its threads."""

    def __init__(self, graph):
        self.writer = CudaWriter(graph)

    def compile(self):
        self._folder = tempfile.TemporaryDirectory()
        self._program = Path(self._folder.name, "emulator")
        pointers = ", ".join(f"parameters[{place}]" for place in range(len(self.writer.parameters)))
        source = self.writer.source().replace('extern "C"', "")
        source += f"static void call_kernel(void **parameters) {{ whole_run({pointers}); }}\n"
        flags = ["-w", "-ffp-contract=off", "-fsanitize=address,bounds-strict", "-fno-sanitize-recover=all"]
        command = ["gcc", *flags, "-include", Path(__file__).with_name("emulator.h"), "-x", "c", "-"]
        subprocess.run([*command, "-o", self._program, "-lm"], input=source, text=True, check=True)

    def __call__(self, inputs, runs):
        first, *others = (self._run(inputs, runs, *each) for each in ORDERS_AND_CROWDS)
        for other in others:
            jax.tree.map(np.testing.assert_array_equal, first, other)
        return first

    def _run(self, inputs, runs, order, crowd):
        given = iter(self.writer.packed(inputs))
        folder = tempfile.mkdtemp(dir=self._folder.name)
        paths = {name: Path(folder, name) for name in self.writer.parameters}
        for name, argument in self.writer.parameters.items():
            if argument.is_output:
                np.zeros((runs, *argument.shape), argument.dtype).tofile(paths[name])
            else:
                np.asarray(next(given) if argument.value is None else argument.value, argument.dtype).tofile(
                    paths[name]
                )
        environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0"}
        command = [self._program, *map(str, (order, runs, self.writer.threads(crowd))), *paths.values()]
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr
        outputs = [(name, each) for name, each in self.writer.parameters.items() if each.is_output]
        outputs = outputs[: len(outputs) - len(self.writer.spilled)]
        return [np.fromfile(paths[name], each.dtype).reshape(runs, *each.shape) for name, each in outputs]


@pytest.fixture
def emulated():
    """The class that stands for `CudaKernel`."""
    if sys.platform != "linux" or not shutil.which("gcc"):
        pytest.skip("the emulator needs Linux and gcc")
    return EmulatedKernel


@pytest.fixture(params=["gpu"] if ON_GPU else ["c", "cuda"])
def target(request):
    """The class of each target's kernels."""
    return {"c": CKernel, "gpu": CudaKernel}.get(request.param) or request.getfixturevalue("emulated")


def _graph_of(function, *batches):
    """Return the graph of one call, in which the first array is a loop's carry and the others are constants."""

    def step(others, goes_on, first):
        return goes_on, first, function(first, *others)

    first, *others = (jax.ShapeDtypeStruct(batch.shape[1:], batch.dtype) for batch in batches)
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(others, np.True_, first)
    return repeated(closed, [True] * len(others), rows=1), jax.tree.structure(shapes[2])


@pytest.fixture
def graph_of():
    return _graph_of


@pytest.fixture
def in_a_kernel(target):
    """Call a function in a kernel, with a run for each row of its arrays."""

    def call(function, *batches):
        graph, structure = _graph_of(function, *batches)
        runs = len(batches[0])
        kernel = target(graph)
        kernel.compile()
        outputs = kernel([np.int32(1), *batches[1:], np.ones(runs, bool), batches[0]], runs)
        return structure.unflatten([np.asarray(log)[:, 0] for log in outputs[2:]])

    return call
