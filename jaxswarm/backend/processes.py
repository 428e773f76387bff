"""Messages between the processes of a `jax.distributed` job. They also work in a single process."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np


class LostProcess(ConnectionError):
    """Another process of the job has died, or cannot be reached."""


def exchange(message: bytes) -> list[bytes]:
    """All-gather one message from each process, in process order. All must call it, and each waits for the rest."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental.multihost_utils import process_allgather

    def all_gather(row: np.ndarray) -> np.ndarray:
        try:
            return process_allgather(row)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            raise LostProcess(f"lost touch with another process of the job: {error}") from error

    sizes = all_gather(np.array([len(message)], np.int32))[:, 0].tolist()
    if not any(sizes):
        return [b""] * len(sizes)
    padded_size = 1 << max(*sizes, 4096).bit_length()  # each new size is a compile
    rows = all_gather(np.frombuffer(message.ljust(padded_size, b"\0"), np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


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
