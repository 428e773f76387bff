"""The audit's experiments: a method on the same landscapes, placed in four ways."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.api.minimize import minimize
from jaxswarm.core import draws
from jaxswarm.core.method import Method
from jaxswarm.problems.registry import problem

PROBLEMS = ("sphere", "ellipsoid", "rosenbrock", "rastrigin", "griewank", "ackley")


class Placement(NamedTuple):
    """How a landscape differs from one whose optimum is at the origin, in the middle of its box."""

    box_moves: bool = False  # with the optimum, until the origin is outside it
    optimum_moves: bool = False
    turns: bool = False


PLACEMENTS = {
    "centred": Placement(),
    "translated": Placement(box_moves=True),
    "shifted": Placement(optimum_moves=True),
    "rotated": Placement(optimum_moves=True, turns=True),
}


def error_floor() -> float:
    """Return the error below which all count as equal. Floats are denser near the origin, which is no bias."""
    return 1e-8 if jnp.result_type(float) == np.float64 else 1e-3


class Trials:
    """Final errors of one method. Each run has its own instance, and run i has the same seed in every trial."""

    def __init__(self, method: Method, dim: int, runs: int, max_evaluations: int, seed: draws.Seed) -> None:
        keys = jax.vmap(draws.fold_in, (None, 0))(draws.as_key(seed), jnp.arange(runs))
        one_run = functools.partial(_final_error, method, dim, max_evaluations)
        # The problem and the placement are traced, so that one compiled program serves every trial.
        self._run = functools.partial(jax.jit(jax.vmap(one_run, (0, None, None))), keys)
        self._errors: dict[tuple[str, str], np.ndarray] = {}

    def errors(self, name: str, placement: str) -> np.ndarray:
        """Return the `(runs,)` final errors on a problem at a placement, raised to the floor. NaN becomes infinity."""
        if (name, placement) not in self._errors:
            found = np.asarray(self._run(PROBLEMS.index(name), PLACEMENTS[placement]), float)
            self._errors[name, placement] = np.maximum(np.where(np.isnan(found), np.inf, found), error_floor())
        return self._errors[name, placement]


def _final_error(
    method: Method, dim: int, max_evaluations: int, key: jax.Array, index: jax.Array, placement: Placement
) -> jax.Array:
    """Run `method` once on the problem `PROBLEMS[index]` at a placement, and return its final error."""
    landscapes = [problem(name, dim).with_optimum_at(jnp.zeros(dim)) for name in PROBLEMS]
    half_width = jnp.array([landscape.half_width for landscape in landscapes])[index]
    offset_key, turn_key, run_key = jax.random.split(key, 3)
    unit = jax.random.uniform(offset_key, (dim,), minval=-1)
    offset = half_width * (0.25 * jnp.sign(unit) + 0.25 * unit)  # a quarter to half of the way to a wall
    centre = jnp.where(placement.box_moves, 5 * offset, 0)
    optimum = centre + jnp.where(placement.optimum_moves, offset, 0)
    rotation = jnp.where(placement.turns, landscapes[0].rotated(turn_key).rotation, jnp.eye(dim))

    def error(x: jax.Array) -> jax.Array:
        return jax.lax.switch(index, landscapes, jnp.matmul(rotation, x - optimum, precision="highest"))

    bounds = jnp.stack([centre - half_width, centre + half_width], axis=1)
    return minimize(
        error, bounds, method=method, seed=run_key, max_evaluations=max_evaluations, record=None, polish=False
    ).fun
