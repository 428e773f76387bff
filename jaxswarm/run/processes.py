"""Messages between the processes of a `jax.distributed` job. A lone process talks to itself."""

import jax
import numpy as np


def exchange(message: bytes) -> list[bytes]:
    """Every process's message, in their order. All must call it, and each waits for the others."""
    if jax.process_count() == 1:
        return [message]
    from jax.experimental.multihost_utils import process_allgather

    sizes = process_allgather(np.array([len(message)], np.int32))[:, 0].tolist()
    if not any(sizes):
        return [b""] * len(sizes)
    room = 1 << max(*sizes, 4096).bit_length()  # each new size is a compile
    rows = process_allgather(np.frombuffer(message.ljust(room, b"\0"), np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]
