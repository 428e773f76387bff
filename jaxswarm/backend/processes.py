"""Messages between the processes of a `jax.distributed` job. They also work in a single process."""

import contextlib
import functools
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


class LostProcess(ConnectionError):
    """Another process of the job has died, or cannot be reached."""


def exchange(message: bytes) -> list[bytes]:
    """All-gather one message from each process, in process order. All must call it, and each waits for the rest."""
    if jax.process_count() == 1:
        return [message]
    mesh = _one_device_each()
    split = NamedSharding(mesh, PartitionSpec("processes"))
    whole = NamedSharding(mesh, PartitionSpec())

    def all_gather(row: np.ndarray) -> np.ndarray:
        try:
            rows = jax.make_array_from_process_local_data(split, row[None], (mesh.size, len(row)))
            return np.asarray(jax.jit(_identity, out_shardings=whole)(rows).addressable_data(0))
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise LostProcess(f"lost touch with another process of the job: {error}") from error

    sizes = all_gather(np.array([len(message)], np.int32))[:, 0].tolist()
    if not any(sizes):
        return [b""] * len(sizes)
    padded_size = 1 << max(*sizes, 4096).bit_length()  # each new size is a compile
    rows = all_gather(np.frombuffer(message.ljust(padded_size, b"\0"), np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


@functools.cache
def _one_device_each() -> Mesh:
    """Return a CPU of each process, so that no message waits for an accelerator, and hosts may differ in theirs."""
    try:
        devices = jax.devices("cpu")
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        devices = []
    if len({device.process_index for device in devices}) < jax.process_count():
        devices = jax.devices()
    first = {device.process_index: device for device in reversed(devices)}
    return Mesh([first[index] for index in sorted(first)], ("processes",))


def _identity(rows: jax.Array) -> jax.Array:
    return rows


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Raise an error from any process in all, so that none is left waiting. There must be no exchange inside."""
    try:
        yield
    except Exception as error:
        exchange(f"process {jax.process_index()} stopped with {type(error).__name__}: {error}".encode())
        raise
    for message in filter(None, exchange(b"")):
        raise ChildProcessError(message.decode())
