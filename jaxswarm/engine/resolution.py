"""Tell whether a run's values could show an optimum: they may all be equal, or differ by little but rounding."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.platform import total
from jaxswarm.core.pytree import array_module
from jaxswarm.engine.rules import Status, Tally, Variation
from jaxswarm.space.space import Space
from jaxswarm.types import Array

_TIE = 4  # rounding errors, within which two values differ by rounding alone
_SAMPLED = 5  # of a run's first values, whose median is typical of the region searched
_LEAST_CONTRAST = 5000  # rounding errors. With fewer, a bowl is flat for about 1% of that region.
_CLEAR_CONTRAST = 10**6  # the same. With fewer, a narrow valley may be.
_LEAST_WIDTH = 100  # rounding errors, of a variable's range


def with_differences(tally: Tally, before: Tally, values: jax.Array, count: Array | int) -> Tally:
    """Note how a batch's first `count` values differ from the best.

    Ties are with the earlier best, so that their count need not wait for the search for the new one.
    """
    is_first = before.batches == 0
    best = tally.best.fitness.value
    earlier = jnp.where(is_first, values[0], before.best.fitness.value)
    equal = total((values == earlier).astype(jnp.int32))
    close = total((jnp.abs(values - earlier) <= _TIE * rounding_of(earlier)).astype(jnp.int32))
    variation = jnp.where(close > equal, np.int32(Variation.FINE), (equal < count).astype(jnp.int32))

    typical = _median([jnp.fmin(jnp.abs(value - best), np.inf) for value in values[-_SAMPLED:]])  # NaN is far
    is_early = before.batches < -(-_SAMPLED // len(values))
    gain = jnp.where(is_first, 0, jnp.abs(earlier - best))
    contrast = jnp.fmax(before.contrast, before.contrast + gain)
    contrast = jnp.where(is_early, jnp.fmax(contrast, typical), contrast)
    return tally._replace(contrast=jax.lax.stop_gradient(contrast), variation=jnp.maximum(before.variation, variation))


def _median(numbers: list[jax.Array]) -> jax.Array:
    """Return the upper median of a few scalars, by comparisons that need no kernel of their own."""
    for _ in range((len(numbers) + 1) // 2):
        largest, *others = numbers
        numbers = []
        for number in others:
            numbers.append(jnp.minimum(largest, number))
            largest = jnp.maximum(largest, number)
    return largest


def rounding_of(value: Any) -> Any:
    """Return the size of a value's rounding error."""
    return np.finfo(value.dtype).eps * abs(value)


def is_flat(tally: Tally) -> Any:
    """Return whether every value of a run was equal, and met no target."""
    return (tally.variation == Variation.NONE) & (tally.nfev > 1) & (tally.status != Status.TARGET)


def is_spoilt_by_rounding(space: Space, tally: Tally) -> Any:
    """Return whether rounding hides where the optimum is: the values, or a variable's, are large beside their range."""
    rounding = rounding_of(tally.best.fitness.value)
    hides_values = _has_less_contrast(space, tally, _LEAST_CONTRAST)
    hides_values |= is_flat(tally) & _can_move(space) & (rounding > 1) & (rounding < np.inf)
    low, high = space.walls
    hides_points = space.smooth & (low < high) & (high - low < _LEAST_WIDTH * rounding_of(low))
    return (hides_values | hides_points.any()) & (tally.status != Status.TARGET)


def may_be_spoilt_by_rounding(space: Space, tally: Tally) -> Any:
    """Return whether a run's values leave it in doubt whether rounding hides its optimum."""
    is_in_doubt = _has_less_contrast(space, tally, _CLEAR_CONTRAST) & (tally.status != Status.TARGET)
    return is_in_doubt & ~is_spoilt_by_rounding(space, tally)


def _has_less_contrast(space: Space, tally: Tally, roundings: int) -> Any:
    """Return whether values tie by rounding, and a typical one was within this many rounding errors of the best."""
    share = 1 if space.radii is None else _share_of_size(2 * space.radii.max(), tally.best.x)
    limit = roundings * rounding_of(tally.best.fitness.value) * share**2
    return (tally.variation == Variation.FINE) & (tally.contrast < limit)


def _share_of_size(width: Any, x: Any) -> Any:
    """Return a width about `x0` as a share of the point's size, up to 1. Values near a good start differ little."""
    return width / array_module((width, x)).maximum(abs(x).max(axis=-1), width + np.finfo(x.dtype).tiny)


def is_blind(space: Space, tally: Tally) -> Any:
    """Return whether a run's values were no guide to its answer. Under constraints, a constant objective is one."""
    has_untried_points = _can_move(space) & (tally.status != Status.EXHAUSTED)
    is_unguided = is_flat(tally) & has_untried_points & (tally.best.fitness.violation is None)
    return is_unguided | is_spoilt_by_rounding(space, tally)


def _can_move(space: Space) -> Any:
    return array_module(space).any(space.box.low < space.box.high)
