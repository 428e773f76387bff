"""A population's size over a run. It fixes shapes, so unlike a coefficient's schedule it is static."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.components.schedules import Geometric, Linear
from jaxswarm.core.checks import whole_number

_INTERVALS = 1024  # into which the run's progress is cut, to bound its batches


class PopulationSizes(NamedTuple):
    """A population's sizes, from `start` to `end` members over the run, by equal steps or equal factors."""

    start: int
    end: int
    geometric: bool = False

    @classmethod
    def of(cls, schedule: Linear) -> "PopulationSizes":
        """Read a schedule that `linear` or `geometric` built."""
        start = whole_number("a population's schedule", schedule.start, 1)
        end = whole_number("a population's schedule", schedule.end, 1)
        return cls(start, end, isinstance(schedule, Geometric))

    @property
    def least(self) -> int:
        return min(self.start, self.end)

    @property
    def most(self) -> int:
        return max(self.start, self.end)

    def at(self, progress: jax.Array) -> jax.Array:
        """Return the size, rounded half up."""
        return jnp.floor(self.schedule()(progress) + 0.5).astype(jnp.int32)

    def most_batches(self, evaluations: int, rows_per_member: float = 1) -> int:
        """Bound the batches that spend a budget, each of which has at least this many rows for each member."""
        # A batch's size is that of the progress at its start, which may lag by a batch. The slack covers that.
        return int(evaluations * _mean_reciprocal(self) / rows_per_member) + self.most // self.least + 3

    def schedule(self) -> Linear:
        """Return the size as a function of the run's progress, before rounding."""
        return (Geometric if self.geometric else Linear)(self.start, self.end)


@functools.cache
def _mean_reciprocal(sizes: PopulationSizes) -> float:
    """Bound the mean of 1 / size over the run's progress from above."""
    schedule = sizes.schedule()
    planned = np.array([schedule(progress) for progress in np.linspace(0, 1, _INTERVALS + 1)])
    smallest = np.floor(np.minimum(planned[:-1], planned[1:]) + 0.499)
    return float(np.mean(1 / smallest))
