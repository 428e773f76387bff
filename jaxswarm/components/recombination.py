"""What differential evolution does to one member: choose distinct others, and cross it with its mutant."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxswarm.core import draws
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.pytree import select

Crossover: TypeAlias = Callable[[jax.Array, int, jax.Array, jax.Array], jax.Array]


def distinct_others(words: jax.Array, own: jax.Array, counts: Sequence[ArrayLike]) -> list[jax.Array]:
    """Choose an index below each of `counts`, uniformly among those that are neither `own` nor already chosen.

    It takes a random word for each. `counts` must not fall.
    """
    excluded = [own]  # in rising order
    chosen = []
    for word, count in zip(words, counts, strict=True):
        index = (word % jnp.asarray(count - len(excluded)).astype(jnp.uint32)).astype(jnp.int32)
        for other in excluded:
            index += index >= other
        chosen.append(index)
        for place, other in enumerate(excluded):  # a step of insertion sort
            excluded[place] = jnp.minimum(other, index)
            index = jnp.maximum(other, index)
        excluded.append(index)
    return chosen


def binomial(key: jax.Array, dim: int, rate: jax.Array, forced: jax.Array) -> jax.Array:
    """Return which coordinates come from the mutant: `forced`, and each other with probability `rate`."""
    return (draws.uniform(key, (dim,), jnp.float32, stream=1) < rate) | (jnp.arange(dim) == forced)


def exponential(key: jax.Array, dim: int, rate: jax.Array, forced: jax.Array) -> jax.Array:
    """Return which coordinates come from the mutant: a run from `forced`, which goes on with probability `rate`."""
    u = draws.uniform(key, (), jnp.float32, stream=1)
    distance = (jnp.arange(dim) - forced) % dim
    return u < rate ** distance.astype(rate.dtype)


CROSSOVERS: dict[str, Crossover] = {"bin": binomial, "exp": exponential}


def survivors(members: Scored, trials: Scored, order: Order) -> Scored:
    """Return the members after selection: each one's trial replaces it, unless that is worse."""
    return select(order.better(members.fitness, trials.fitness), members, trials)
