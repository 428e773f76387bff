"""Global line searches along all the axes at once, for an objective that is a sum over its variables."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.checks import Scalar, real_number, whole_number
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import PyTree, static
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Tree

_TESTS = 2  # batches whose first row tests whether the rises add up
_SMOOTH = 16  # samples of each axis without a second valley, after which a descent does better
_SPLIT_EVERY = 4  # one sample in so many splits an interval, whatever the parabolas promise
_FINEST = 1e-4  # of the intervals that are split, in widths of the range


@stored_as("base", "value", "places", "rises", "leaders", "lowest", "highest", "tried", "turn", "quiet", "over")
class Lines(NamedTuple):
    """The state of `AxisSearch`: samples along each axis through one point."""

    base: jax.Array
    value: jax.Array  # at the base
    places: jax.Array  # (dim, samples) in rising order, and then infinity
    rises: jax.Array  # (dim, samples) above the base's value, and then infinity
    leaders: jax.Array  # (dim,) the best place on each axis
    lowest: jax.Array  # (dim,) the rise there
    highest: jax.Array  # (dim,)
    tried: jax.Array  # the places that the batch holds, one for each axis whose turn it is
    turn: jax.Array  # batches since the start
    quiet: jax.Array  # batches in a row whose axes had one valley each, or nothing left to split
    over: jax.Array


class AxisSearch(PyTree):
    """Brent-STEP along every axis through one point, as long as the changes of value add up.

    Each row changes one variable: to the vertex of the most promising parabola through three samples, or to the middle
    of the interval in which a better value needs the least curvature. The first row joins the best place of each
    axis. In the first batches it joins their changes instead, and the search ends at once unless its rise is the sum
    of theirs. After Baudis and Posik, "Global Line Search Algorithm Hybridized with Quadratic Interpolation and Its
    Extension to Separable Functions".

    Args:
        samples: the most for each axis.
        mismatch: the share of the rises by which their sum may miss.
    """

    samples: int = static(default=128)
    mismatch: Scalar = 0.01

    def __post_init__(self) -> None:
        self._set(
            samples=whole_number("samples", self.samples, 4, 10**4),
            mismatch=real_number("mismatch", self.mismatch, low=0),
        )

    def init(self, count: int, like: jax.Array) -> Lines:
        """Return the state for batches of `count`, before there is a point to search through."""
        empty, zero = jnp.full((len(like), self.samples), np.inf, like.dtype), jnp.int32(0)
        return Lines(
            like, like[0], empty, empty, like, 0 * like, 0 * like, like[: count - 1], zero, zero, jnp.bool(False)
        )

    def step(self, lines: Lines, batch: Scored, key: jax.Array, context: Context) -> tuple[jax.Array, Lines]:
        """Learn from a batch, and return the next. The first step goes through the run's best point instead."""
        (count, dim), begins = batch.x.shape, lines.turn == 0
        block = min(count - 1, dim)
        blocks = math.ceil(dim / block)
        base, value = (
            jnp.where(begins, context.best.x, lines.base),
            jnp.where(begins, _merit(context.best), lines.value),
        )

        told = _merit(batch) - value
        axes, rises = _block(lines.turn - 1, block, dim), told[1 : block + 1]
        size = jnp.sum(jnp.abs(rises))
        allowed = self.mismatch * size + 4 * block * jnp.finfo(value.dtype).eps * jnp.abs(value)
        adds_up = begins | (lines.turn > _TESTS) | ((jnp.abs(told[0] - jnp.sum(rises)) <= allowed) & (size > 0))
        new = jnp.where(begins, np.inf, lines.tried)[:, None]
        # A sample that failed counts as higher than any so far.
        rises = jnp.where(jnp.isfinite(rises), rises, _rows(lines.highest, axes))
        places, own = _with_sample(*self._known(lines, base, axes), new, rises[:, None])
        lower = ~begins & (rises < _rows(lines.lowest, axes))
        leaders = jnp.where(begins, base, lines.leaders)
        leaders = _set_rows(leaders, axes, jnp.where(lower, new[:, 0], _rows(leaders, axes)))
        lowest = _set_rows(lines.lowest, axes, jnp.where(lower, rises, _rows(lines.lowest, axes)))
        highest = _set_rows(lines.highest, axes, jnp.maximum(jnp.where(begins, 0, rises), _rows(lines.highest, axes)))
        lines = lines._replace(places=_set_rows(lines.places, axes, places), rises=_set_rows(lines.rises, axes, own))

        axes, limits = _block(lines.turn, block, dim), _range(base, context)
        places, own = self._known(lines, base, axes)
        splits = lines.turn // blocks % _SPLIT_EVERY == 0
        facts = (_rows(each, axes)[:, None] for each in (lowest, highest, *limits, context.discrete))
        rounding = 16 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        chosen, rugged = _next_places(places, own, splits, axes % 2 == 0, rounding, *facts)
        spare = draws.uniform(key, (count - 1 - block,), base.dtype)  # rows beyond one for each axis try any place
        axes = jnp.concatenate([axes, np.arange(len(spare), dtype=np.int32) % dim])
        chosen = jnp.concatenate([chosen, limits.low[axes[block:]] + spare * limits.width[axes[block:]]])
        changes = axes[:, None] == jnp.arange(dim, dtype=jnp.int32)[None]
        joined = jnp.where(lines.turn < _TESTS, _set_rows(base, axes[:block], chosen[:block]), leaders)
        points = jnp.concatenate([joined[None], jnp.where(changes, chosen[:, None], base[None])])

        quiet = jnp.where(rugged, 0, lines.quiet + 1)
        over = ~adds_up | (quiet > _SMOOTH * blocks) | (lines.turn >= (self.samples - 1) * blocks)
        return points, Lines(
            base,
            value,
            lines.places,
            lines.rises,
            leaders,
            lowest,
            highest,
            chosen[:block],
            lines.turn + 1,
            quiet,
            over,
        )

    def _known(self, lines: Lines, base: jax.Array, axes: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the samples of some axes. One that has none yet has the base."""
        places, rises = _rows(lines.places, axes), _rows(lines.rises, axes)
        lacking = jnp.isinf(places) & (np.arange(self.samples) == 0)[None]
        return jnp.where(lacking, _rows(base, axes)[:, None], places), jnp.where(lacking, 0, rises)


def _merit(points: Scored) -> jax.Array:
    """Return the values, with NaN wherever a constraint is broken."""
    value, violation = points.fitness
    return value if violation is None else jnp.where(violation > 0, jnp.nan, value)


def _block(turn: jax.Array, size: int, dim: int) -> jax.Array:
    """Return the axes whose turn it is."""
    first = jnp.arange(size, dtype=jnp.int32)
    return first if size == dim else (first + turn * size) % dim


def _rows(array: jax.Array, axes: jax.Array) -> jax.Array:
    return array if len(axes) == len(array) else jnp.take(array, axes, axis=0, mode="clip")


def _set_rows(array: jax.Array, axes: jax.Array, rows: jax.Array) -> jax.Array:
    return rows if len(axes) == len(array) else array.at[axes].set(rows, unique_indices=True)


def _range(base: jax.Array, context: Context) -> Box:
    """Return the box, or as much of it about the base as the search began in."""
    if context.frame is None:
        return context.box
    return Box(*context.box.clip(jnp.stack([base - context.unit / 2, base + context.unit / 2])))


def _with_sample(places: jax.Array, rises: jax.Array, place: jax.Array, rise: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Insert a sample in each row, unless its place is infinite."""
    rise = jnp.where(jnp.isinf(place), np.inf, rise)
    left = _shifted(places, 1, -np.inf)

    def insert(old: jax.Array, previous: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.where(places < place, old, jnp.where(left < place, new, previous))

    return insert(places, left, place), insert(rises, _shifted(rises, 1, np.inf), rise)


def _shifted(rows: jax.Array, by: int, fill: float) -> jax.Array:
    return jax.lax.pad(rows, np.array(fill, rows.dtype), [(0, 0, 0), (by, -by, 0)])


def _next_places(
    places: jax.Array,
    rises: jax.Array,
    splits: jax.Array,
    low_first: jax.Array,
    rounding: jax.Array,
    *columns: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Return the next place on each of some axes, and whether any has several valleys and more to search."""
    lowest, highest, low, high, discrete = columns
    margin = 1e-8 * (highest - lowest)
    before, after = places - _shifted(places, 1, np.nan), _shifted(places, -1, np.inf) - places
    left, right = _shifted(rises, 1, np.inf), _shifted(rises, -1, np.inf)

    valley = (rises < left) & (rises <= right)
    peak = jnp.isfinite(rises) & (rises - rounding > jnp.maximum(left, right))
    falls, climbs = (rises - left) / before, (right - rises) / after
    bend = (climbs - falls) / (before + after)
    slope = falls + bend * before
    promise, vertex = slope**2 / (4 * bend) - (rises - lowest), places - slope / (2 * bend)
    promising = valley & (promise > margin) & (vertex != places) & ~discrete & ~splits

    is_open = jnp.isfinite(after) & (after > jnp.where(discrete, 1, _FINEST * (high - low)))
    difficulty = (jnp.sqrt(rises - lowest + margin) + jnp.sqrt(right - lowest + margin)) / after
    cost = jnp.where(promising, -promise, jnp.where(is_open, difficulty, np.inf))  # any parabola goes first
    place = jnp.where(promising, vertex, jnp.where(is_open, places + after / 2, low))

    def merged(a: Tree, b: Tree) -> Tree:
        wins = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return jax.lax.select(wins, a[0], b[0]), jax.lax.select(wins, a[1], b[1]), a[2] + b[2]

    # One reduction of three arrays compiles far sooner than three.
    never = np.array(np.inf, places.dtype)
    cost, place, peaks = jax.lax.reduce(
        (cost, place, peak.astype(jnp.int32)), (never, never, np.int32(0)), merged, (1,)
    )

    # The walls come first, and neighbouring axes begin with opposite ones.
    (first, second, third), low, high = places[:, :3].T, low[:, 0], high[:, 0]
    lacks_low, lacks_high = first > low, jnp.where(jnp.isinf(second), first, second) < high
    wall = jnp.where(lacks_low & (~lacks_high | low_first), low, high)
    chosen = jnp.where(jnp.isinf(third) & (lacks_low | lacks_high), wall, jnp.clip(place, low, high))
    return chosen, jnp.any((peaks > 0) & (cost < np.inf))
