"""Code cannot be compared across processes, so compiled functions are known by their values at a few fixed points.

Checkpoints and results keep these values, so the points and the sums must not change between releases.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.staging import Staged, stage
from jaxswarm.run.constraints import Constraint
from jaxswarm.run.generation import fitness_of
from jaxswarm.run.objective import Objective, is_numeric
from jaxswarm.run.setup import Setup
from jaxswarm.space.space import Space

_MOST_SUMS = 16
_FLOOR = 0.01  # added to each sum, so that a value that is only rounding error counts as zero


def objective_witness(setup: Setup, objective: Objective) -> list[str]:
    setup = setup.replace(method=None)
    return [str(value) for point in _points(setup) for value in jax.tree.leaves(fitness_of(setup, objective, point))]


def constraint_witness(setup: Setup, constraints: tuple[Constraint, ...], args: tuple[Any, ...]) -> list[str]:
    """Of their own values, since a violation is zero wherever they hold. Many entries are summed in groups."""

    def sums(x: Any) -> jax.Array:
        arrays = jax.tree.map(lambda leaf: jnp.asarray(leaf) if is_numeric(leaf) else leaf, args)
        outputs = jax.tree.leaves([each.function(x, *arrays * each.takes_args) for each in constraints])
        sizes = jnp.abs(jnp.concatenate([jnp.ravel(jnp.asarray(output, float)) for output in outputs]))
        count = min(len(sizes), _MOST_SUMS)
        return jnp.full(count, _FLOOR, float).at[np.arange(len(sizes)) % max(count, 1)].add(sizes)

    if not constraints:
        return []
    return list(map(str, np.ravel(_at(stage(sums, setup.point_like()), setup.space, _points(setup)))))


def same_witness(first: Any, second: Any, tolerance: float = 1e-4) -> bool:
    """None matches anything. The default tolerance allows for the rounding of another device or compiler."""
    if first is None or second is None:
        return True
    values = np.array(first, float), np.array(second, float)
    return len(first) == len(second) and bool(np.isclose(*values, rtol=tolerance, atol=0, equal_nan=True).all())


@jax.jit
def _at(function: Staged, space: Space, points: jax.Array) -> jax.Array:
    return jax.vmap(function)(space.decode(points))


def _points(setup: Setup) -> np.ndarray:
    low, high = map(np.asarray, setup.space.box)
    offsets = np.arange(1, 5 * len(low) + 1).reshape(5, -1) * (math.sqrt(5) - 1) / 2 % 1 - 0.5
    # Far from the centre, values are often so large that they would hide a change.
    return (low + (0.5 + offsets * np.array([[1], [1], [1], [0.1], [0.01]])) * (high - low)).astype(low.dtype)
