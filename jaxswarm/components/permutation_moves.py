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
    INSERTION = 2  # of one item or a segment, at times reversed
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
        """Return the permutations whose coordinates lie in these `(start, stop)` ranges."""
        sizes = np.array([stop - start for start, stop in orderings], np.int32)
        columns = np.concatenate([np.arange(*ends, dtype=np.int32) for ends in orderings])
        firsts = np.cumsum(sizes, dtype=np.int32) - sizes
        return cls(columns, np.repeat(firsts, sizes), np.repeat(sizes, sizes))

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

    def move(
        self, keys: jax.Array, guides: jax.Array, kinds: jax.Array, counters: jax.Array, key: jax.Array
    ) -> jax.Array:
        """Return `(n, items)` keys after one move in each row, of the `(n,)` kinds.

        An unguided move takes its two positions from its counter. Successive counts visit every pair, so a local
        optimum is known for one in far fewer moves than if they were drawn. A guide with nothing to give leaves the
        move unguided.
        """
        moved = jax.vmap(self._move_row)(
            self.positions(keys), self.positions(guides), kinds, counters, draws.bits(key, (len(keys), 2))
        )
        return self.keys(moved, keys.dtype)

    def _move_row(
        self, positions: jax.Array, guide: jax.Array, kind: jax.Array, counter: jax.Array, words: jax.Array
    ) -> jax.Array:
        """Return one row's positions after a move, for which there are two random words."""

        def coin(bit: int) -> jax.Array:
            return words[0] & np.uint32(1 << bit) > 0

        exchanged = coin(0)  # the two positions change roles
        after = coin(1)  # a guided segment goes after j, and not before it
        forwards = coin(2)  # the segment starts at i, and does not end there
        flip_coins = (coin(3), coin(4))  # an unguided segment is flipped if both are set

        basic_kind = kind % 3  # a swap, a reversal or an insertion, whether guided or not
        guided_pair, differs = self._guided_pair(positions, guide, basic_kind == Move.SWAP, words[1])
        guided = differs & (kind >= Move.GUIDED_SWAP)
        pair = jnp.where(guided, guided_pair, self._scanned_pair(counter))
        i, j = jnp.where(exchanged, pair[::-1], pair)
        swapped = jnp.where(positions == i, j, jnp.where(positions == j, i, positions))

        # An insertion takes a segment with one end at i, most often a short one, and puts it beside j.
        first = jnp.asarray(self.first)[i]
        size = jnp.asarray(self.size)[i]
        u = (words[0] >> np.uint32(16)).astype(jnp.float32) / 2**16
        extra_items = (jnp.maximum(size.astype(jnp.float32) / 2, 1) ** (u**2)).astype(jnp.int32) - 1
        low = jnp.where(forwards, i, jnp.maximum(i - extra_items, jnp.where(j < i, j + 1, first)))
        high = jnp.where(forwards, jnp.minimum(i + extra_items, jnp.where(j > i, j, first + size) - 1), i)
        destination = j + jnp.where(guided, after, j > i).astype(jnp.int32)
        flipped = jnp.where(guided, after != forwards, flip_coins[0] & flip_coins[1])

        # A reversal is the insertion of a flipped segment where it was.
        reverses = basic_kind == Move.REVERSAL
        low = jnp.where(reverses, jnp.minimum(i, j) + (guided & after).astype(jnp.int32), low)
        high = jnp.where(reverses, jnp.maximum(i, j) - (guided & ~after).astype(jnp.int32), high)
        destination = jnp.where(reverses, low, destination)
        inserted = _insert(positions, low, high, destination, flipped | reverses)
        return jnp.where(basic_kind == Move.SWAP, swapped, inserted)

    def _scanned_pair(self, counter: jax.Array) -> jax.Array:
        """Return the two positions for a count. Each sweep over the first puts the second one further away."""
        sweep, i = jnp.divmod(counter, len(self.size))
        first = jnp.asarray(self.first)[i]
        size = jnp.asarray(self.size)[i]
        distance = 1 + (sweep + i) % jnp.maximum(size // 2, 1)
        return jnp.stack([i, first + (i - first + distance) % size])

    def _guided_pair(
        self, positions: jax.Array, guide: jax.Array, swaps: jax.Array, word: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Return two positions to swap, or to join, that would make a row more like its guide, and if there are any."""
        index = np.arange(len(self.size), dtype=np.int32)
        # Entry k is where the row has the guide's k-th item.
        in_row = jnp.zeros_like(positions).at[guide].set(positions, unique_indices=True)
        partners = jnp.where(swaps, index, jnp.roll(in_row, -1))
        apart = (jnp.abs(in_row - partners) > 1) & (index + 1 < self.first + self.size)
        differs = jnp.where(swaps, in_row != partners, apart)
        priorities = ((index + 1).astype(np.uint32) * word) | np.uint32(1)  # the product wraps, and so scatters them
        chosen = jnp.argmax(jnp.where(differs, priorities, 0))
        return jnp.stack([in_row[chosen], partners[chosen]]), differs[chosen]


def _insert(
    positions: jax.Array, low: jax.Array, high: jax.Array, destination: jax.Array, flipped: jax.Array
) -> jax.Array:
    """Return the positions after the segment from `low` to `high`, inclusive, moves to just before `destination`."""
    length = high - low + 1
    in_segment = jnp.where(flipped, low + high - positions, positions)
    in_segment = in_segment + destination - jnp.where(destination > high, high + 1, low)
    shift_of_others = jnp.where(
        positions > high,
        jnp.where(positions < destination, -length, 0),
        jnp.where(positions < destination, 0, length),
    )
    return jnp.where((low <= positions) & (positions <= high), in_segment, positions + shift_of_others)
