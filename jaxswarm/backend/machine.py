"""The devices, cores and memory that this process may use."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from pathlib import Path

import jax

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def usable_devices() -> list[jax.Device]:
    """Return this process's devices, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def cpu_device() -> jax.Device | None:
    """Return a default device that is a CPU. The present one is kept if it is, since JAX compiles for each."""
    if usable_devices()[0].platform != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS leaves it out
            return jax.local_devices(backend="cpu")[0]
    return jax.default_device.value


def cores() -> int:
    """Return the number of CPU cores that this process may use, within any limit of its container or of Slurm."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    quotas: list[Sequence[str]] = [text.split() for text in _cgroup_files("cpu", "cpu.max")]
    quotas += zip(*(_cgroup_files("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period")), strict=False)
    limits += [-(-int(quota) // int(period)) for quota, period in quotas if quota.isdigit()]
    return max(min([*limits, *_from_slurm("CPUS_PER_TASK")]), 1)


def device_memory(device: jax.Device, otherwise: float) -> float:
    """Return the bytes that a device may allocate, if it says."""
    return (device.memory_stats() or {}).get("bytes_limit", otherwise)


def host_memory() -> float:
    """Return the host's memory in bytes, within any limit of a container, Slurm or `ulimit -v`. Unknown is infinite."""
    try:
        page = os.sysconf("SC_PAGE_SIZE")
        limits = [page * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows does not say
        return math.inf
    import resource

    texts = [text for name in ("memory.max", "memory.limit_in_bytes") for text in _cgroup_files("memory", name)]
    limits += [int(text) for text in texts if text.isdigit()]
    by_cpu = [each * cpus for each in _from_slurm("MEM_PER_CPU") for cpus in _from_slurm("CPUS_ON_NODE")]
    limits += [2**20 * megabytes for megabytes in (*_from_slurm("MEM_PER_NODE"), *by_cpu)]
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):  # JAX's libraries and threads take gigabytes of it
            address_space -= page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(address_space)
    return min(limits)


def _from_slurm(name: str) -> list[int]:
    """Return a limit that Slurm has set, or none. Zero means none."""
    text = os.environ.get(f"SLURM_{name}", "")
    return [int(text)] if text.isdigit() and int(text) else []


@functools.cache
def _cgroup_files(controller: str, name: str) -> list[str]:
    """Read a file from this process's control group and from those above it, in version 1 or 2."""
    folders = []
    texts = []
    with contextlib.suppress(OSError):
        for _, controllers, path in (line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()):
            if controller in controllers.split(",") or not controllers:
                own = Path(path.lstrip("/"))
                folders += [_CGROUPS / controllers / each for each in (own, *own.parents)]
    for folder in folders:
        with contextlib.suppress(OSError):
            texts.append((folder / name).read_text().strip())
    return texts
