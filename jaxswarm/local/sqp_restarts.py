"""The polish under constraints: descents of `sqp.py` from the best point, from points near it and from anywhere."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.platform import exact_products
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.pytree import select
from jaxswarm.engine.setup import Setup
from jaxswarm.local import sqp
from jaxswarm.objective.slopes import Linearisation, smooth_columns
from jaxswarm.space.space import Space

_LARGEST = 2e9  # `_work`, which allows 1,000 variables under as many entries
_MOST_NUMBERS = 10**7  # in the Jacobian
_OVERHEAD = 5e4  # the `_work` that takes as long as the rest of a step
_CHEAP, _MOST_WORK = 3e8, 5e9  # `_work`, past which no descent begins: if all have agreed, and otherwise
_AGREEING = 18  # descents in a row that end at the best value, after which the polish is over.

LAST_REPAIRS = 6
"""The evaluations that are kept for making the last point feasible."""


class Descents(NamedTuple):
    """The descent under way, and what those before it came to."""

    descent: sqp.Descent
    longest: jax.Array  # (n,) a cap on its scale: see `_sizes`
    record: Fitness  # the best before it began
    steps: jax.Array  # of all descents
    ended: jax.Array
    agreeing: jax.Array  # descents in a row that ended at the best value
    fruitless: jax.Array  # descents in a row that did not beat it


def fits(n: int, m: int) -> bool:
    """Tell whether dense matrices can serve for `n` smooth variables, under constraints with `m` entries."""
    return n * m > 0 and _work(n, m) <= _LARGEST and n * m <= _MOST_NUMBERS


def begin(space: Space, best: Scored, entries: int) -> Descents:
    """Return the state in which the first descent will evaluate this point."""
    x, zero = best.x[smooth_columns(space)], jnp.int32(0)
    return Descents(sqp.starting_at(x, entries), _sizes(x), best.fitness, zero, zero, zero, zero)


def region_of(setup: Setup, scale: jax.Array, limits: Box) -> sqp.Region:
    """Return where the smooth variables may go, from a length for each coordinate and the limits of the entries."""
    columns = smooth_columns(setup.space)
    box = Box(*(side[columns] for side in setup.limits_box))
    return sqp.Region(box, jnp.where(box.width > 0, scale[columns], 0), jax.lax.stop_gradient(limits))


def turn(
    setup: Setup,
    slopes: Callable[[jax.Array], Linearisation],
    limits: Box,
    scale: jax.Array,
    state: Descents,
    best: Scored,
    key: jax.Array,
    left: jax.Array,
) -> tuple[Descents, Scored, jax.Array]:
    """Evaluate one point, of `left` that are allowed. Return the state, the best point, and whether to stop."""
    columns, region = smooth_columns(setup.space), region_of(setup, scale, limits)
    x = best.x.at[columns].set(state.descent.step.x)
    trial = slopes(x)
    best = Order().keep_better(best, Scored(x, trial.fitness))
    state, over = advance(region, state, trial, best._replace(x=best.x[columns]), key, left <= LAST_REPAIRS)
    return state, best, over


def advance(
    region: sqp.Region, state: Descents, trial: Linearisation, best: Scored, key: jax.Array, hurry: jax.Array
) -> tuple[Descents, jax.Array]:
    """Take in a trial, and begin another descent if this one has ended. Return the state, and whether to stop."""
    m, n = trial.jacobian.shape
    hurry |= state.descent.evaluations >= 200 + 10 * n
    with exact_products():
        own = region._replace(scale=jnp.minimum(region.scale, state.longest))
        descent, ended = sqp.advance(own, state.descent, trial, best.fitness, hurry)
    state = state._replace(descent=descent, steps=state.steps + 1)

    gained = Order().better(best.fitness, state.record) & ~_alike(best.fitness, state.record)
    longest = jnp.where(state.ended % 3 == 0, np.inf, _sizes(best.x))
    restarted = Descents(
        descent=sqp.starting_at(_start(region, longest, best.x, draws.fold_in(key, state.ended), state.ended), m),
        longest=longest,
        record=best.fitness,
        steps=state.steps,
        ended=state.ended + 1,
        agreeing=jnp.where(_alike(descent.at.fitness, best.fitness) & ~gained, state.agreeing + 1, 0),
        fruitless=jnp.where(gained, 0, state.fruitless + 1),
    )
    work = state.steps.astype(best.x.dtype) * float(_work(n, m) + _OVERHEAD)
    unanimous = (state.ended > 0) & (restarted.agreeing >= state.ended)
    over = (restarted.agreeing >= _AGREEING) | (work > jnp.where(unanimous, _CHEAP, _MOST_WORK))
    return select(ended, restarted, state), ended & (over | (restarted.fruitless >= 40 + 100 * n))


def _alike(a: Fitness, b: Fitness) -> jax.Array:
    """Tell whether two descents have ended at the same value, or if `b` is infeasible, with the same violation."""
    tolerance = 1e-4 if a.value.dtype == np.float32 else 1e-7
    same_value = jnp.abs(a.value - b.value) <= tolerance * (jnp.abs(b.value) + tolerance)
    same_violation = jnp.isclose(cast(jax.Array, a.violation), cast(jax.Array, b.violation), rtol=1e-3, atol=0)
    return jnp.where(b.violation == 0, same_value, same_violation)


def _sizes(x: jax.Array) -> jax.Array:
    """Return a generous size for each variable near `x`. A limit that only stands for infinity is no guide to it."""
    sizes = 10 * jnp.maximum(jnp.abs(x), jnp.mean(jnp.abs(x)))
    return jnp.where(sizes > 0, sizes, np.inf)


def _start(region: sqp.Region, longest: jax.Array, best: jax.Array, key: jax.Array, count: jax.Array) -> jax.Array:
    """Return a start that is, by turns, anywhere, near the best point, and the best with a few coordinates redrawn."""
    place, lot = draws.uniform(key, (2, len(best)), best.dtype)
    reach = jnp.minimum(region.scale, longest) * jnp.where(count % 3 == 1, 0.3 * 10 ** -lot[0], 1)
    low, high = jnp.maximum(region.box.low, best - reach), jnp.minimum(region.box.high, best + reach)
    kept = (count % 3 == 2) & (lot > jnp.min(lot) + 1 / len(best))
    return jnp.where(kept, best, jnp.clip(low + place * (high - low), *region.box))


def _work(n: int, m: int) -> int:
    """Return the multiplications in one iteration of a step's quadratic program, roughly."""
    return n * n * (n + m)
