"""Differential evolution whose step and greed follow its success rate, a few trials at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.components.boundaries import halfway
from jaxswarm.core import draws
from jaxswarm.core.checks import Scalar, positive_number
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import PyTree, select, take
from jaxswarm.core.stored_names import stored_as

_MOST, _MOST_FOR_EACH_VARIABLE, _LAST = 800, 40, 10  # members
_FACTOR, _FACTOR_GAIN, _FACTOR_SPREAD = 0.385, 0.29, 0.04
_RATE_SPREAD, _RATE_LEARNING = 0.025, 0.07
_ENTRANTS, _GREED, _MOST_ENTRANTS = 2.5, 7.3, 11  # of the leader's tournament: the first times exp(greed x success)
_DIFFERENCE_ENTRANTS = 3


@stored_as("members", "written", "to_beat", "rates", "success", "rate")
class Front(NamedTuple):
    """The state of `SuccessRate`."""

    members: Scored  # (capacity, dim) a ring of the latest trials that succeeded
    written: jax.Array  # how many have entered it
    to_beat: Fitness  # (n,) of the trials' parents
    rates: jax.Array  # (n,) the share of its variables that each trial changed
    success: jax.Array  # the fading share of the trials that succeeded
    rate: jax.Array  # the mean CR


class SuccessRate(PyTree):
    """Differential evolution in which the share s of trials that succeed sets the step and the greed.

        v = x + F (leader - x) + F (a - b),    F about 0.385 + 0.29 tanh(5 s),    then binomial crossover with x

    x and b are random members, a wins a tournament of three, and the leader wins one that grows with s. A trial that
    is no worse than x takes the place of the oldest member, and the population shrinks to ten over the episode. This is
    L-SRTDE (Stanovov and Semenkin, "Success Rate-based Adaptive Differential Evolution L-SRTDE for CEC 2024
    Competition") with tournaments for its sorted populations, so that a batch costs the same at any population.

    Args:
        size: the first population, in square roots of the episode's evaluations. It is at most 40 a variable and 800.
    """

    size: Scalar = 1.6

    def __post_init__(self) -> None:
        self._set(size=positive_number("size", self.size))

    def init(self, count: int, context: Context) -> Front:
        """Return an empty population, for batches of `count`."""
        x, fitness = context.best
        capacity, half = max(min(_MOST, _MOST_FOR_EACH_VARIABLE * len(x)), count), jnp.full((), 0.5, x.dtype)
        members = Scored(jnp.zeros((capacity, len(x)), x.dtype), fitness.worst_like(capacity))
        return Front(members, jnp.int32(0), fitness.worst_like(count), jnp.ones(count, x.dtype), half, 2 * half)

    def population(self, front: Front, evaluations: jax.Array, progress: jax.Array | float) -> jax.Array:
        """Return the number of members, this far through an episode of so many evaluations."""
        first = jnp.clip(self.size * jnp.sqrt(evaluations), _LAST, len(front.members.x))
        return _LAST + (first - _LAST) * jnp.maximum(1 - progress, 0)

    def learn(self, front: Front, batch: Scored, size: jax.Array, begins: jax.Array, order: Order) -> Front:
        """Take in the trials that succeeded. If the episode `begins`, empty the population instead."""
        (count, _), capacity = batch.x.shape, len(front.members.x)
        enters = ~order.better(front.to_beat, batch.fitness) & ~begins
        number = jnp.cumsum(enters, dtype=jnp.int32)
        places = jnp.where(enters, (front.written + number - 1) % capacity, capacity + np.arange(count, dtype=np.int32))
        members = jax.tree.map(
            lambda old, new: old.at[places].set(new, mode="drop", unique_indices=True), front.members, batch
        )
        gains = front.to_beat.value - batch.fitness.value
        weights = jnp.where(enters & jnp.isfinite(gains) & (gains > 0), gains, 0) * front.rates
        lehmer = jnp.sum(weights * front.rates) / jnp.sum(weights)
        pace = jnp.where(front.written < size, 0, jnp.minimum(count / size, 0.5))
        success = front.success + pace * (number[-1].astype(pace.dtype) / count - front.success)
        rate = front.rate + jnp.where(jnp.isfinite(lehmer), pace * _RATE_LEARNING * (lehmer - front.rate), 0)
        written, success, rate = select(begins, (0, 0.5, 1.0), (front.written + number[-1], success, rate))
        return front._replace(members=members, written=written, success=success, rate=rate)

    def trials(
        self, front: Front, size: jax.Array, progress: jax.Array, key: jax.Array, context: Context
    ) -> tuple[jax.Array, Front]:
        """Return the next trials. Until there are `size` members, they are random points."""
        count, (capacity, dim), dtype = len(front.rates), front.members.x.shape, front.rates.dtype
        lots, other = draws.weights(key, (count, dim + 2 * _MOST_ENTRANTS), dtype)
        crossing, anywhere = lots[:, :dim], context.box.from_unit(other[:, :dim])
        ages = (lots[:, dim:].reshape(count, 2, _MOST_ENTRANTS) * jnp.floor(size)).astype(jnp.int32)
        drawn, chance = (front.written - 1 - ages) % capacity, other[:, dim:]

        entrants = _ENTRANTS * jnp.exp(_GREED * front.success) + chance[:, 0]
        entrants = jnp.stack([jnp.floor(entrants), jnp.full_like(entrants, _DIFFERENCE_ENTRANTS)], axis=1)
        field = jnp.where(
            np.arange(_MOST_ENTRANTS, dtype=dtype)[None, None] < entrants[..., None], drawn, drawn[..., :1]
        )
        won = jax.vmap(jax.vmap(context.order.argbest))(take(front.members.fitness, field))
        chosen = jnp.concatenate([jnp.take_along_axis(field, won[..., None], axis=2)[..., 0], drawn[:, 1, -2:]], axis=1)
        leader, a, b, x = jnp.moveaxis(take(front.members.x, chosen), 1, 0)

        normal = np.sqrt(2).astype(dtype) * jax.lax.erf_inv(2 * chance[:, 1:3] - 1)
        factor = _FACTOR + _FACTOR_GAIN * jnp.tanh(5 * front.success) + _FACTOR_SPREAD * normal[:, :1]
        forced = (chance[:, 3:4] * dim).astype(jnp.int32) == jnp.arange(dim, dtype=jnp.int32)[None]
        crossed = forced | (crossing < front.rate + _RATE_SPREAD * normal[:, 1:])
        mutant = jnp.where(crossed, x + factor * (leader - x + a - b), x)
        # What leaves the box starts afresh at first, and later closes in on the wall.
        afresh = jnp.where(context.box.outside(mutant), anywhere, mutant)
        inside = jnp.where(chance[:, 4:5] < progress, halfway(x, mutant, context.box), afresh)

        filling, parents = front.written < size, take(front.members.fitness, chosen[:, -1])
        to_beat, rates = select(filling, parents.worst_like(), parents), jnp.mean(crossed, axis=1, dtype=dtype)
        return jnp.where(filling, anywhere, inside), front._replace(to_beat=to_beat, rates=rates)
