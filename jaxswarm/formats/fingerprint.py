"""How a checkpoint or a folder knows its objective again, since code cannot be compared across processes.

A compiled objective is known by its values at a few fixed points. Files keep these values, so the points and the
sums must not change between releases.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.core.fitness import Fitness
from jaxswarm.formats.identity import function_name
from jaxswarm.objective.evaluator import CompiledEvaluator, Evaluator
from jaxswarm.objective.functions import Evaluation, Objective
from jaxswarm.space.space import Space
from jaxswarm.types import Array

_MOST_SUMS = 16
_FLOOR = 0.01  # added to each sum, so that a value that is only rounding error counts as zero
_KEY = np.zeros(2, np.uint32)  # the noise of every probe


class Fingerprint(NamedTuple):
    """Plain data that stands for an objective and its constraints. What is not known is None."""

    values: list[str] | None = None  # the value and any violation, at each fixed point
    constraints: list[str] | None = None  # sums of the sizes of their entries there, as a violation is often zero
    name: str | None = None  # of a function that is costly or has side effects, and so is not called for this

    def differences(self, other: "Fingerprint", tolerance: float = 1e-4) -> list[str]:
        """List what is known to differ. The default tolerance allows for another device's or compiler's rounding."""
        if not same_numbers(self.constraints, other.constraints, tolerance):
            return ["the constraints"]
        return [] if same_numbers(self.values, other.values, tolerance) else ["the objective or the constraints"]


def stored_differences(then: dict[str, Any] | None, now: dict[str, Any] | None, **options: float) -> list[str]:
    """List what is known to differ between two fingerprints in their stored form, in which None is not known."""
    return Fingerprint(**then or {}).differences(Fingerprint(**now or {}), **options)


def take_fingerprint(objective: Objective, evaluator: Evaluator, space: Space) -> Fingerprint:
    """Return an objective's fingerprint, with no call that its user could notice."""
    if not isinstance(evaluator, CompiledEvaluator) or evaluator.has_effects:
        return Fingerprint(name=function_name(objective.fun))
    probes = jax.device_get([_evaluate_alone(evaluator, space, point) for point in _fixed_points(space)])
    values = [str(number) for _, fitness in probes for number in jax.tree.leaves(fitness)]
    return Fingerprint(values, [str(total) for evaluation, _ in probes for total in _sums(evaluation.constraints)])


def probe(evaluator: Evaluator, space: Space, point: Array) -> Fitness:
    """Evaluate one point's coordinates, outside any run and with a fixed key."""
    if isinstance(evaluator, CompiledEvaluator):
        return jax.device_get(_evaluate_alone(evaluator, space, point)[1])
    fitness = evaluator.fitness(evaluator.evaluate(_KEY[None], space.decode(jnp.asarray(point[None]))))
    return jax.tree.map(lambda leaf: leaf[0], fitness)


def same_numbers(first: Sequence[Any] | None, second: Sequence[Any] | None, tolerance: float = 1e-4) -> bool:
    """Tell whether two lists agree to a relative tolerance. None agrees with anything."""
    if first is None or second is None:
        return True
    values = np.array(first, float), np.array(second, float)
    return len(first) == len(second) and bool(np.isclose(*values, rtol=tolerance, atol=0, equal_nan=True).all())


@jax.jit
def _evaluate_alone(evaluator: CompiledEvaluator, space: Space, point: Array) -> tuple[Evaluation, Fitness]:
    """The separately compiled objective: this program holds no method, so all methods share it."""
    evaluation = evaluator.evaluate_one(_KEY, space.decode(jnp.asarray(point)))
    return evaluation, evaluator.fitness_of_one(evaluation)


def _sums(constraints: tuple[Array, ...]) -> np.ndarray:
    """Add up the sizes of one point's entries, in a few groups."""
    if not constraints:
        return np.zeros(0)
    sizes = np.abs(np.concatenate(constraints))
    sums = np.full(min(len(sizes), _MOST_SUMS), _FLOOR, sizes.dtype)
    with np.errstate(over="ignore"):
        np.add.at(sums, np.arange(len(sizes)) % max(len(sums), 1), sizes)
    return sums


def _fixed_points(space: Space) -> np.ndarray:
    low, high = map(np.asarray, space.box)
    offsets = np.arange(1, 5 * len(low) + 1).reshape(5, -1) * (math.sqrt(5) - 1) / 2 % 1 - 0.5
    # Far from the centre, values are often so large that they would hide a change.
    return (low + (0.5 + offsets * np.array([[1], [1], [1], [0.1], [0.01]])) * (high - low)).astype(low.dtype)
