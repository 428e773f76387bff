"""How long a compiled chunk may be. It cannot be interrupted, so this is how long Ctrl-C waits."""

from typing import Any

import jax

_CHUNK_SECONDS = 0.2
# A chunk begins by copying the states to new memory, so large ones need longer chunks for that to count little.
_BYTES_A_SECOND, _LONGEST_SECONDS = 10**8, 2.0


def chunk_seconds(states: Any) -> float:
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(states))
    return max(_CHUNK_SECONDS, min(size / _BYTES_A_SECOND, _LONGEST_SECONDS))


def steps_within(seconds: float, steps: int, took: float) -> int:
    """How many steps fit in `seconds`, at the pace of the last chunk. At least one."""
    return max(1, int(steps * seconds / max(took, 1e-6)))
