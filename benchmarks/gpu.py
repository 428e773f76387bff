"""Compile every method's loop for an H100, with no GPU at hand, and count what a generation costs there.

    pip install "jax[cuda13]" && JAX_PLATFORMS=cpu python benchmarks/gpu.py [METHOD ...]

Nothing is run: the seconds are those of compiling. The loop is `minimize`'s own, on the reference sweep.
"""

import argparse
import sys
import time

import jax
import numpy as np
from cell import LIMIT, START, Cell, rastrigin
from jax.experimental import topologies
from launches import loop_costs

import jaxswarm as js
from jaxswarm.backend import platform
from jaxswarm.engine.compiled import loop
from jaxswarm.engine.job import build_job
from jaxswarm.engine.recording import plan_recording
from jaxswarm.engine.stopping import Limits
from jaxswarm.objective.evaluator import make_evaluator
from jaxswarm.objective.functions import Objective
from jaxswarm.space.space import Space

_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}


def h100():
    """A device that can be compiled for, but that runs nothing."""
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    libraries = "dnn_version_info { major: 9 minor: 12 } runtime_version { major: 13 }"
    config = f'platform_name: "CUDA" device_description_str: "H100" gpu_device_info {{ {facts} }} {libraries}'
    return topologies.get_topology_desc("h100", "cuda", target_config=config, topology="1x1x1").devices[0]


def compile_for_h100(function, *args):
    """`function` compiled with jaxswarm's choices for a GPU. Only the shapes and types of `args` count."""
    sharding = jax.NamedSharding(jax.sharding.Mesh([h100()], ("device",)), jax.P())

    def like(leaf):
        return jax.ShapeDtypeStruct(np.shape(leaf), jax.dtypes.result_type(leaf), sharding=sharding)

    with platform.tuned_for("gpu"):
        return jax.jit(function).lower(*jax.tree.map(like, args)).compile()


def device_bytes(compiled):
    """Arguments, outputs and scratch."""
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def compiled_loop(name, cell):
    """Return it and the length of its blocks. For `auto` it is that of revision 1, as later ones have no blocks."""
    method = js.method("auto@1") if name == "auto" else js.method(name, population=cell.particles)
    limits = Limits(cell.generations, None, None, None)
    space = Space([(-LIMIT, LIMIT)] * cell.dim)
    evaluator = make_evaluator(Objective(rastrigin), space)
    setup = build_job(method, space, limits, evaluator, init_bounds=[START] * cell.dim).setup
    recording = plan_recording("best", setup, cell.runs).for_chunks(setup, cell.runs)
    states = loop.start.eval_shape(setup, np.zeros(2, np.uint32), np.arange(cell.runs, dtype=np.int32), False)
    inputs = setup.with_every_limit(), evaluator, states, np.int32(0)
    with platform.tuned_for("gpu"):
        block = loop.block_length(setup, evaluator, cell.runs)
    return compile_for_h100(lambda *inputs: loop.advance(*inputs, recording), *inputs), block


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("methods", nargs="*", metavar="METHOD", help="by default all")
    names = parser.parse_args().methods or js.method_names()
    try:
        h100()
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f'JAX cannot compile for CUDA here. Run: pip install "jax[cuda13]"\n{error}')
    print(f"jax {jax.__version__}, compiled for an H100 and not run: {Cell()}")
    print("Counts are for one generation, as an average over a block with its test for stopping.")
    print(
        f"{'':16}{'block':>6}{'kernels':>8}{'library':>9}{'host reads':>12}{'host copies':>13}{'MiB':>7}{'seconds':>9}"
    )
    for name in names:
        began = time.perf_counter()
        compiled, block = compiled_loop(name, Cell())
        kernels, library, reads, copies = (count / block for count in loop_costs(compiled.as_text())[0])
        counts = f"{block:6}{kernels:8.2f}{library:9.2f}{reads:12.3f}{copies:13.3g}"
        print(f"{name:16}{counts}{device_bytes(compiled) / 2**20:7.1f}{time.perf_counter() - began:9.1f}", flush=True)


if __name__ == "__main__":
    main()
