"""The polish inside the box: L-BFGS from the best point, and then from points near it.

optax supplies the direction. The line search is our own, because it must stay in the box, and because each turn of
the loop must be exactly one evaluation for the count to hold.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.backend.platform import exact_products
from jaxswarm.core import draws
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.pytree import select
from jaxswarm.engine.setup import Setup
from jaxswarm.types import Tree

_BACKTRACK = 0.25
_MOST_MISSES = 14


class Descent(NamedTuple):
    """One descent, at the best point that it has found."""

    at: Scored
    gradient: jax.Array  # per box width, as is the direction
    direction: jax.Array
    misses: jax.Array  # steps refused in a row
    memory: Tree  # L-BFGS's
    origin: jax.Array


def _lbfgs() -> Any:
    import optax  # slow to import, and needed nowhere else

    return optax.scale_by_lbfgs()


def begin(point: Scored) -> Descent:
    """Return a descent that will first evaluate this point."""
    x = point.x
    zeros = jnp.zeros_like(x)
    return Descent(Scored(x, point.fitness.worst_like()), zeros, zeros, jnp.int32(0), _lbfgs().init(x), x)


def turn(
    setup: Setup,
    slopes: Callable[[jax.Array], Any],
    scale: jax.Array,
    descent: Descent,
    best: Scored,
    key: jax.Array,
    used: jax.Array,
) -> tuple[Descent, Scored, jax.Array]:
    """Evaluate one point, after `used` others. Return the descent, the best point, and whether the polish is over."""
    box, lbfgs = setup.limits_box, _lbfgs()
    free = setup.space.smooth & (box.width > 0)
    width, eps = jnp.where(free, scale, 1), jnp.finfo(box.width.dtype).eps

    def clipped(x: jax.Array) -> jax.Array:
        return box.clip(x[None])[0]

    def moved_to(descent: Descent, trial: Scored, gradient: jax.Array) -> Descent:
        blocked = ((trial.x <= box.low) & (gradient > 0)) | ((trial.x >= box.high) & (gradient < 0))
        gradient = jnp.where(free & ~blocked & jnp.isfinite(gradient), gradient * width, 0)
        with exact_products():
            uphill, memory = lbfgs.update(gradient, descent.memory, (trial.x - descent.origin) / width)
        slope = jnp.vdot(uphill, gradient, precision="highest")  # negative where the curvature is
        direction = jnp.where(blocked, 0, -jnp.sign(slope) * uphill)
        direction /= jnp.maximum(10 * jnp.max(jnp.abs(direction)), 1)  # at most a tenth of the box
        return Descent(trial, gradient, jnp.nan_to_num(direction), jnp.int32(0), memory, descent.origin)

    def step_of(descent: Descent) -> jax.Array:
        return clipped(descent.at.x + _BACKTRACK ** descent.misses.astype(width.dtype) * descent.direction * width)

    x = step_of(descent)
    (value, violation), gradient = slopes(x)
    trial = Scored(x, Fitness(value, violation))
    best = Order().keep_better(best, trial)
    gain = descent.at.fitness.value - value
    accepted = Order().better(trial.fitness, descent.at.fitness)
    descent = select(accepted, moved_to(descent, trial, gradient), descent._replace(misses=descent.misses + 1))
    # A descent that trails the best by far more than it still gains is not worth finishing.
    slow = accepted & (gain >= 0) & (gain <= jnp.maximum(1e-4 * (value - best.fitness.value), eps * abs(value)))
    ended = slow | (descent.misses > _MOST_MISSES) | jnp.all(step_of(descent) == descent.at.x)

    hop = draws.fold_in(key, used)
    size = 0.2 * 10 ** (-1.5 * draws.uniform(hop, (), x.dtype))
    near = clipped(best.x + jnp.where(free, size * width * draws.normal(hop, x.shape, x.dtype, stream=1), 0))
    flat = (used == 0) & jnp.all(gradient == 0)  # a staircase, on which gradients say nothing
    return select(ended, begin(Scored(near, best.fitness)), descent), best, flat
