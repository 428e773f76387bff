"""What differential evolution does to one member: choose distinct others, and cross it with its mutant."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxswarm.core import draws


def distinct_others(words: jax.Array, own: jax.Array, counts: Sequence[ArrayLike]) -> list[jax.Array]:
    """Choose an index below each of `counts`, uniformly among those that are neither `own` nor already chosen.

    It takes a random word for each. `counts` must not fall.
    """
    taken, chosen = [own], []
    for word, count in zip(words, counts, strict=True):
        index = (word % jnp.asarray(count - len(taken)).astype(jnp.uint32)).astype(jnp.int32)
        for other in taken:
            index += index >= other
        chosen.append(index)
        for place, other in enumerate(taken):  # an insertion keeps them sorted
            taken[place], index = jnp.minimum(other, index), jnp.maximum(other, index)
        taken.append(index)
    return chosen


def binomial(key: jax.Array, dim: int, rate: jax.Array, first: jax.Array) -> jax.Array:
    """Return which coordinates come from the mutant: `first`, and each other with probability `rate`."""
    return (draws.uniform(key, (dim,), jnp.float32, stream=1) < rate) | (jnp.arange(dim) == first)


def exponential(key: jax.Array, dim: int, rate: jax.Array, first: jax.Array) -> jax.Array:
    """Return which coordinates come from the mutant: a run from `first`, which goes on with probability `rate`."""
    return draws.uniform(key, (), jnp.float32, stream=1) < rate ** ((jnp.arange(dim) - first) % dim).astype(rate.dtype)


CROSSOVERS: dict[str, Callable[..., jax.Array]] = {"bin": binomial, "exp": exponential}
