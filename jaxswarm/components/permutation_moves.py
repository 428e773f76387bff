"""Swaps, reversals and insertions, for permutations that are coded as random keys.

The moves act on each item's position, which evenly spaced keys give without a sort. The permutations of a space are
laid end to end as one, and no move crosses from one to the next.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxswarm.core import draws


class Move(enum.IntEnum):
    """The kinds of move. A guided one gives a permutation something that another, its guide, has."""

    SWAP = 0
    REVERSAL = 1
    INSERTION = 2  # of one item or a run of them, at times reversed
    GUIDED_SWAP = 3  # puts an item where the guide has it
    GUIDED_REVERSAL = 4  # joins two items that the guide has side by side, as in Tao and Michalewicz's inver-over
    GUIDED_INSERTION = 5  # likewise


class Permutations(NamedTuple):
    """The permutations of a space. Each array has an entry for each item of each permutation."""

    columns: np.ndarray  # its coordinate
    first: np.ndarray  # the first position of its permutation
    size: np.ndarray  # the length of its permutation

    @classmethod
    def at(cls, orderings: tuple[tuple[int, int], ...]) -> "Permutations":
        """Return the permutations whose coordinates start and stop there."""
        sizes = np.array([stop - start for start, stop in orderings], np.int32)
        columns = np.concatenate([np.arange(*ends, dtype=np.int32) for ends in orderings])
        return cls(columns, np.repeat(np.cumsum(sizes, dtype=np.int32) - sizes, sizes), np.repeat(sizes, sizes))

    @property
    def pairs(self) -> int:
        """The number of ordered pairs of positions, which measures the neighbourhood of a point."""
        return int(self.size.sum(dtype=np.int64))

    def keys(self, positions: jax.Array, dtype: DTypeLike) -> jax.Array:
        """Return the evenly spaced keys of `(n, items)` positions."""
        return ((positions - self.first[None]).astype(dtype) + 0.5) / self.size[None].astype(dtype)

    def positions(self, keys: jax.Array) -> jax.Array:
        """Return the positions of `(n, items)` evenly spaced keys."""
        return self.first[None] + (keys * self.size[None].astype(keys.dtype)).astype(jnp.int32)

    def evenly_spaced(self, keys: jax.Array) -> jax.Array:
        """Return evenly spaced keys in the same order as any `(n, items)` keys."""
        items = jnp.lexsort((keys, jnp.broadcast_to(self.first[None], keys.shape)))
        return self.keys(jnp.argsort(items).astype(jnp.int32), keys.dtype)

    def move(self, keys: jax.Array, guides: jax.Array, kinds: jax.Array, turns: jax.Array, key: jax.Array) -> jax.Array:
        """Return `(n, items)` keys after one move in each row, of the `(n,)` kinds.

        An unguided move takes its two positions from its turn. Successive turns visit every pair, so a local optimum
        is known for one in far fewer moves than if they were drawn. A guide with nothing to give leaves it unguided.
        """
        moved = jax.vmap(self._move_row)(
            self.positions(keys), self.positions(guides), kinds, turns, draws.bits(key, (len(keys), 2))
        )
        return self.keys(moved, keys.dtype)

    def _move_row(
        self, positions: jax.Array, guide: jax.Array, kind: jax.Array, turn: jax.Array, words: jax.Array
    ) -> jax.Array:
        """Return one row's positions after a move, for which there are two random words."""
        exchanged, after, forwards, upended, rarely = (words[0] & np.uint32(1 << bit) > 0 for bit in range(5))
        shape = kind % 3
        taught, differs = self._guided_pair(positions, guide, shape == Move.SWAP, words[1])
        guided = differs & (kind >= Move.GUIDED_SWAP)
        pair = jnp.where(guided, taught, self._scanned_pair(turn))
        i, j = jnp.where(exchanged, pair[::-1], pair)
        swapped = jnp.where(positions == i, j, jnp.where(positions == j, i, positions))

        # An insertion takes a run that ends at i, most often a short one, and puts it beside j.
        first, size = jnp.asarray(self.first)[i], jnp.asarray(self.size)[i]
        fraction = (words[0] >> np.uint32(16)).astype(jnp.float32) / 2**16
        extra = (jnp.maximum(size.astype(jnp.float32) / 2, 1) ** (fraction**2)).astype(jnp.int32) - 1
        low = jnp.where(forwards, i, jnp.maximum(i - extra, jnp.where(j < i, j + 1, first)))
        high = jnp.where(forwards, jnp.minimum(i + extra, jnp.where(j > i, j, first + size) - 1), i)
        gap = j + jnp.where(guided, after, j > i).astype(jnp.int32)
        flipped = jnp.where(guided, after != forwards, upended & rarely)

        # A reversal is the insertion of a flipped run where it was.
        reverses = shape == Move.REVERSAL
        low = jnp.where(reverses, jnp.minimum(i, j) + (guided & after).astype(jnp.int32), low)
        high = jnp.where(reverses, jnp.maximum(i, j) - (guided & ~after).astype(jnp.int32), high)
        inserted = _insert(positions, low, high, jnp.where(reverses, low, gap), flipped | reverses)
        return jnp.where(shape == Move.SWAP, swapped, inserted)

    def _scanned_pair(self, turn: jax.Array) -> jax.Array:
        """Return the two positions of a turn. Each sweep over the first puts the second one further away."""
        sweep, i = jnp.divmod(turn, len(self.size))
        first, size = jnp.asarray(self.first)[i], jnp.asarray(self.size)[i]
        distance = 1 + (sweep + i) % jnp.maximum(size // 2, 1)
        return jnp.stack([i, first + (i - first + distance) % size])

    def _guided_pair(
        self, positions: jax.Array, guide: jax.Array, swaps: jax.Array, word: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return two positions to swap, or to join, that would make a row more like its guide, and if there are any."""
        places = np.arange(len(self.size), dtype=np.int32)
        ours = jnp.zeros_like(positions).at[guide].set(positions, unique_indices=True)  # of the guide's k-th item
        partners = jnp.where(swaps, places, jnp.roll(ours, -1))
        apart = (jnp.abs(ours - partners) > 1) & (places + 1 < self.first + self.size)
        differs = jnp.where(swaps, ours != partners, apart)
        lots = ((places + 1).astype(np.uint32) * word) | np.uint32(1)  # the product wraps, and so scatters them
        chosen = jnp.argmax(jnp.where(differs, lots, 0))
        return jnp.stack([ours[chosen], partners[chosen]]), differs[chosen]


def _insert(positions: jax.Array, low: jax.Array, high: jax.Array, gap: jax.Array, flipped: jax.Array) -> jax.Array:
    """Return the positions after the run from `low` to `high`, inclusive, has moved to just before `gap`."""
    length = high - low + 1
    carried = jnp.where(flipped, low + high - positions, positions) + gap - jnp.where(gap > high, high + 1, low)
    displaced = jnp.where(
        positions > high, jnp.where(positions < gap, -length, 0), jnp.where(positions < gap, 0, length)
    )
    return jnp.where((low <= positions) & (positions <= high), carried, positions + displaced)
