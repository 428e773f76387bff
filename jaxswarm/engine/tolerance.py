"""The violation that methods may overlook. It starts wide and only tightens.

If feasibility always came first, a swarm would stay wherever it first met an equality, or a thin feasible
region. With a tolerance it looks for good values in a band around that region, and follows them in as the band
narrows (after Takahama and Sakai's epsilon-constrained method). Results are always judged with no tolerance.
"""

import jax
import jax.numpy as jnp

from jaxswarm.core.fitness import Fitness, Order

_ADMITTED = 0.25  # no more than this share of a batch passes, unless it is feasible
_END = 0.8  # the progress at which the tolerance is zero at the latest
_POWER = 5


def run_tolerance(
    tolerance: jax.Array, violation: jax.Array, rows: jax.Array | None, before: jax.Array, progress: jax.Array
) -> jax.Array:
    """Return a run's next tolerance, from a batch's active `rows` and the run's progress before and after it.

    It follows the swarm down, whatever the budget, and falls at least as fast as (1 - progress / 0.8)^5.
    """
    rank = Order().rank(Fitness(violation))
    admitted = jnp.max(
        violation,
        where=(rank <= _ADMITTED * (len(violation) if rows is None else rows)) & jnp.isfinite(violation),
        initial=-1,
    )
    left = _END - progress
    scheduled = jnp.where(left > 0, tolerance * (left / (_END - before)) ** _POWER, 0)
    return jnp.where(admitted < 0, scheduled, jnp.minimum(scheduled, admitted))
