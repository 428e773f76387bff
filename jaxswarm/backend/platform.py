"""Every choice that depends on the hardware or on XLA's version. None of them changes which numbers are drawn."""

from contextlib import AbstractContextManager
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

_HONOURS_BARRIERS = jax.__version_info__ >= (0, 12)  # before, the CPU compiler drops them ahead of fusing
_SHORT_SUM = range(17, 129)  # XLA fuses a shorter reduction by itself

_CPU_OPTIONS: dict[str, int | str] = {"xla_cpu_prefer_vector_width": 512}
"""XLA's options for a loop on a CPU. Its region analysis would save copies, but miscompiles `binary-pso` on 0.12."""

QUICK_COMPILE: dict[str, int | str] = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
"""Further options, which halve the time to compile on jax 0.10. Some kernels then go unvectorised."""

_ONE_CORE: dict[str, int | str] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",  # no kernel is split over threads
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # and kernels run one after another
}
"""For a program that runs beside others on every core, where threads of its own only add waiting."""


def loop_options(platform: str, fills_the_cores: bool, quickly: bool) -> dict[str, int | str]:
    """Return XLA's compiler options for a run's loop.

    `fills_the_cores` says that copies of the loop run on every core, and `quickly` that compiling is most of its time.
    """
    if platform != "cpu":
        return {}
    return _CPU_OPTIONS | (_ONE_CORE if fills_the_cores else {}) | (QUICK_COMPILE if quickly else {})


class Tuning(NamedTuple):
    """How a program is written for one kind of device."""

    particles_along_memory: bool  # see `layout`
    stores_shared: bool  # see `stored`
    # Random words are computed "inline" by the kernel that uses them, or ahead of it: in "pairs", which share a block
    # of the generator, or in two "halves", whose joining is what stops an older XLA from repeating them in each user.
    words: Literal["inline", "pairs", "halves"]
    block: int  # generations between two tests for stopping


# A CPU is bound by arithmetic, and an accelerator by kernel launches and by waits for the host.
_CPU = Tuning(
    particles_along_memory=True, stores_shared=True, words="pairs" if _HONOURS_BARRIERS else "halves", block=1
)
_ACCELERATOR = Tuning(particles_along_memory=False, stores_shared=False, words="inline", block=8)

_chosen = jax.make_user_context(None)  # it is part of the key of every cache of traces


def tuning() -> Tuning:
    """Return the choices for the default device, unless `tuned_for` names another platform."""
    device = jax.default_device.value
    name = _chosen.value or getattr(device, "platform", device) or jax.default_backend()
    return _CPU if name == "cpu" else _ACCELERATOR


def tuned_for(platform: str) -> AbstractContextManager[None]:
    """Trace as for "cpu", "gpu" or "tpu", whatever the default device: to compile or export for another."""
    return _chosen(platform)


def stored(array: jax.Array) -> jax.Array:
    """Make a CPU compute `array` once. Its kernels have one output each, and XLA would repeat the work in all."""
    return jax.lax.optimization_barrier(array) if tuning().stores_shared else array


def total(rows: jax.Array) -> jax.Array:
    """Sum over the leading axis. A short one is summed pairwise, as a reduction would take kernels of its own."""
    if len(rows) not in _SHORT_SUM:
        return jnp.sum(rows, axis=0, dtype=rows.dtype)
    leftovers = []
    while len(rows) > 1:
        half = len(rows) // 2
        if len(rows) % 2:
            leftovers.append(rows[-1:])
        rows = rows[:half] + rows[half : 2 * half]
    return sum(leftovers, rows)[0]
