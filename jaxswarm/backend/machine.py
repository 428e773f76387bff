"""The devices, cores and memory that this process may use."""

import contextlib
import math
import os
from pathlib import Path

import jax


def usable_devices() -> list[jax.Device]:
    """Return this process's devices, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen)[:1] if isinstance(chosen, str) else [chosen]


def cores() -> int:
    """Return the number of CPU cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_memory(device: jax.Device, otherwise: float) -> float:
    """Return the bytes that a device may allocate, if it says."""
    return (device.memory_stats() or {}).get("bytes_limit", otherwise)


def host_memory() -> float:
    """Return the host's memory in bytes, within any container's limit or `ulimit -v`, or infinity if it is unknown."""
    try:
        page = os.sysconf("SC_PAGE_SIZE")
        limits = [page * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):  # Windows does not say
        return math.inf
    import resource

    with contextlib.suppress(OSError, ValueError):  # no container, or no limit on it
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError):  # JAX's libraries and threads take gigabytes of it
            address_space -= page * int(Path("/proc/self/statm").read_text().split()[0])
        limits.append(address_space)
    return min(limits)
