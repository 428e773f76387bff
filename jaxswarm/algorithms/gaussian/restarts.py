"""BIPOP-style restarts of MA-ES, with local restarts and mutation of the best point besides.

A run is a series of episodes of four kinds, which share the budget by their success.
"""

import enum
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.gaussian.ma_es import Cloud, LearnedBasis
from jaxswarm.algorithms.population import named_part, population_size
from jaxswarm.components.boundaries import reach, unfold
from jaxswarm.components.initializers import INITIALIZERS, initial_points
from jaxswarm.components.mutagens import Mutagen
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.checks import Scalar, real_number
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.pytree import select, static, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Tree

_SIZE = 0.25  # of a wide cloud, in box widths
_FIRST_LARGE = 10  # batches for each update in the first large episode
_HOPS_MAX_IDLE, _HOPS_MAX_AGE = 300, 800  # evaluations for each variable, without a gain and in all
_HOPELESS = 0.25
_MAX_IDLE_UPDATES = 60  # updates without a gain, after which an episode has stalled
_FURTHEST = 300  # windows
_TIGHTENING = 0.8  # the factor on the tolerance for each update


@stored_as("slices", "best", "to_beat", "tolerance", "age", "idle", "settled")
class Episode(NamedTuple):
    """The progress of one restart, from which its end is decided.

    Counts are in batches. No rule depends on the objective's offset or scale, short of rounding.
    """

    batches_per_update: jax.Array  # the population of MA-ES, in batches
    best: Scored
    to_beat: Fitness  # the run's best when the episode began
    tolerance: jax.Array  # the violation that the episode overlooks
    age: jax.Array
    idle: jax.Array  # since `best` improved
    settled: jax.Array  # in a row whose values hardly differed

    @classmethod
    def begin(cls, batches_per_update: jax.Array, best: Scored, to_beat: Fitness) -> "Episode":
        """Start an episode. It tolerates violations only if `best` has yet to be evaluated."""
        zero = jnp.int32(0)
        tolerance = jnp.where(jnp.isnan(best.fitness.value), np.inf, 0).astype(batches_per_update.dtype)
        return cls(batches_per_update, best, to_beat, tolerance, zero, zero, zero)

    def observe(self, batch: Scored, hopeless: float = _HOPELESS) -> tuple["Episode", jax.Array]:
        """Return the episode after a batch, and the batch's ranks under its tolerance.

        Values that differ by less than the `hopeless` share of the way to the run's best will not get there.
        """
        tolerance = self._next_tolerance(batch.fitness.violation)
        order = Order(tolerance)
        rank = order.rank(batch.fitness)
        leader, middle = take(batch, jnp.argmin(rank)), take(batch.fitness, jnp.argmax(rank == len(rank) // 2))
        improved = order.better(leader.fitness, self.best.fitness)
        best = select(improved, leader, self.best)

        spread, value = jnp.abs(middle.value - leader.fitness.value), best.fitness.value
        settled = spread < hopeless * (value - self.to_beat.value)
        if self.to_beat.violation is not None:
            settled &= self.to_beat.violation == 0
        settled |= spread <= 4 * jnp.finfo(value.dtype).eps * jnp.abs(value)
        counts = self.age + 1, jnp.where(improved, 0, self.idle + 1), jnp.where(settled, self.settled + 1, 0)
        return Episode(self.batches_per_update, best, self.to_beat, tolerance, *counts), rank

    def has_converged(self, count: int, dim: int) -> jax.Array:
        """Return whether the episode has stalled, run out of digits, or cannot catch up with the run's best.

        `count` is the number of points in a batch.
        """
        stalled = self.idle > _MAX_IDLE_UPDATES * self.batches_per_update + 30 * dim / count
        return stalled | (self.settled > 2 * self.batches_per_update + 3 + dim / 2)

    def has_gained(self, best: Fitness) -> jax.Array:
        """Return whether the run's `best` is better than when the episode began, by more than rounding."""
        return beats(best, self.to_beat) & ~jnp.isnan(self.to_beat.value)

    def _next_tolerance(self, violation: jax.Array | None) -> jax.Array:
        """Return the tolerance for violations, which starts at their median and narrows while half pass.

        A restart needs a wide tolerance again, so it cannot use the run's.
        """
        if violation is None:
            return self.tolerance
        lower_half = (2 * Order().rank(Fitness(violation)) < len(violation)) & jnp.isfinite(violation)
        median = jnp.max(violation, where=lower_half, initial=0)
        factor = jnp.where(median <= self.tolerance, _TIGHTENING ** (1 / self.batches_per_update), 1)
        narrower = factor * self.tolerance
        return jnp.where(jnp.isinf(self.tolerance), median, narrower)


def beats(fitness: Fitness, other: Fitness) -> jax.Array:
    """Return whether one fitness is better than another by more than rounding."""
    margin = 1000 * jnp.finfo(fitness.value.dtype).eps * jnp.abs(fitness.value)
    return Order().better(fitness._replace(value=fitness.value + margin), other)


class Kind(enum.IntEnum):
    """The kinds of episode. Of those that are equally due, the first is tried first."""

    HOPS = 0
    NEAR = 1
    LARGE = 2
    SMALL = 3


@stored_as("kind", "episode", "cloud", "mutagen", "spent", "gained", "large")
class RestartState(NamedTuple):
    """The state of `Restarts`: the current episode, and the record of each kind."""

    kind: jax.Array
    episode: Episode
    cloud: Cloud
    mutagen: Tree
    spent: jax.Array  # (kinds,) batches
    gained: jax.Array  # (kinds,) whether the last episode of the kind improved the run's best
    large: jax.Array  # `batches_per_update` of the last large episode


class Restarts(Method):
    """MA-ES with BIPOP-style restarts, local restarts and hops from the best point.

    Episodes run one after another. The next is of the kind that has spent least for its share of the budget.

    Args:
        motion: moves the cloud of the near, large and small episodes.
        mutagen: makes the hops.
        hops: the share of mutants of the best point, each of which replaces it if better.
        near: that of clouds of random size and population about the best point.
        large: that of wide clouds, whose population is multiplied by `growth` each time.
        small: that of clouds of one batch and random size, from anywhere. The first episode is one.
        reward: multiplies a kind's share while its last episode improved the best.
        population: the size of a batch. By default 4 + 3 ln(dim), and at least 8.
    """

    motion: LearnedBasis
    mutagen: Mutagen
    hops: Scalar
    near: Scalar
    large: Scalar
    small: Scalar
    growth: Scalar = 2.0
    reward: Scalar = 2.0
    population: int | None = static(default=None, kw_only=True)
    initializer: Any = static(default="uniform", kw_only=True)  # given by name or not, it is held as an `Initializer`

    polishes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        shares = {name: real_number(name, getattr(self, name), low=0) for name in ("hops", "near", "large", "small")}
        if all(isinstance(share, float) and share == 0 for share in shares.values()):
            raise ValueError("one of hops, near, large and small must have a share above 0")
        self._set(
            **shares,
            growth=real_number("growth", self.growth, low=1),
            reward=real_number("reward", self.reward, low=1),
            population=None if self.population is None else population_size(self.population, 4),
            initializer=named_part("initializer", self.initializer, INITIALIZERS),
        )

    def batch_size(self, dim: int) -> int:
        return self.population or max(8, 4 + int(3 * math.log(dim)))

    def default_generations(self, dim: int, compiled: bool) -> int:
        evaluations = min(50_000 * dim, 500_000, max(10**8 // dim, 20_000)) if compiled else min(2000 * dim, 50_000)
        return max(evaluations // self.batch_size(dim), 100)

    def sample(self, key: jax.Array, box: Box) -> jax.Array:
        return initial_points(self.initializer, key, self.batch_size(box.dim), box)

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, RestartState]:
        one, counts = jnp.ones((), points.dtype), jnp.zeros(len(Kind), points.dtype)
        episode = Episode.begin(one, context.best, context.best.fitness)
        cloud, mutagen_state = self.motion.init(points, context), self.mutagen.init(len(points), key, context)
        return points, RestartState(jnp.int32(Kind.SMALL), episode, cloud, mutagen_state, counts, counts > 0, one)

    def update(
        self, state: RestartState, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, RestartState]:
        count, dim = batch.x.shape
        episode, rank = state.episode.observe(batch)
        # Towards the end of the budget the population shrinks, so that the last episode still converges.
        affordable = context.remaining.astype(batch.x.dtype) / (5 * (10 + dim))
        batches_per_update = jnp.minimum(episode.batches_per_update, affordable)
        first = state.cloud._replace(mean=unfold(context.best.x, context.box, context.frame))
        cloud = select(
            context.generation == 0, first, self.motion.learn(state.cloud, rank, batches_per_update, context)
        )
        state = state._replace(episode=episode, cloud=cloud, spent=state.spent + (jnp.arange(len(Kind)) == state.kind))

        hops_over = (episode.idle > _HOPS_MAX_IDLE * dim / count) | (episode.age > _HOPS_MAX_AGE * dim / count)
        over = jnp.where(state.kind == Kind.HOPS, hops_over, episode.has_converged(count, dim))
        state = select(over, self._restart(state, draws.fold_in(key, 0), context), state)

        points, cloud = self.motion.draw(state.cloud, key, context)
        hop_key = draws.fold_in(key, 1)
        hops, mutagen_state = self.mutagen.mutate(state.mutagen, state.episode.best.x, count, hop_key, context)
        return jnp.where(state.kind == Kind.HOPS, hops, points), state._replace(cloud=cloud, mutagen=mutagen_state)

    def _restart(self, state: RestartState, key: jax.Array, context: Context) -> RestartState:
        """Choose the kind of the next episode, and return the state at its start."""
        ended = jnp.arange(len(Kind)) == state.kind
        gained = jnp.where(ended, state.episode.has_gained(context.best.fitness), state.gained)
        shares = jnp.stack([self.hops, self.near, self.large, self.small]) * jnp.where(gained, self.reward, 1)
        kind = jnp.argmin(jnp.where(shares > 0, state.spent / shares, jnp.inf)).astype(jnp.int32)
        large = jnp.where(kind == Kind.LARGE, jnp.maximum(state.large * self.growth, _FIRST_LARGE), state.large)

        unit = draws.uniform(key, (2 + context.box.dim,), large.dtype)
        depth, breadth, anywhere = unit[0], unit[1], context.box.from_unit(unit[None, 2:])[0]
        near, small = kind == Kind.NEAR, kind == Kind.SMALL
        decades = jnp.where(near, 0.5 + 2 * depth, jnp.where(small, 1.5 * depth, 0))
        near_batches = jnp.floor(jnp.maximum(large / 2, 1) ** breadth)
        batches_per_update = jnp.where(near, near_batches, jnp.where(kind == Kind.LARGE, large, 1))
        centre = jnp.where(near, context.best.x, anywhere)
        size = _SIZE * 10**-decades * further(context, ~near, large, breadth)
        cloud = self.motion.cloud(centre, size, len(state.cloud.draws), context)
        start = select(kind == Kind.HOPS, context.best, Scored(centre, context.best.fitness.worst_like()))
        episode = Episode.begin(batches_per_update, start, context.best.fitness)
        return state._replace(kind=kind, episode=episode, cloud=cloud, gained=gained, large=large)


def further(context: Context, explores: jax.Array, large: jax.Array, lot: jax.Array) -> jax.Array | float:
    """Return the factor on an episode's first size. With no wall to say how far to look, it grows with `large`."""
    if context.frame is None:
        return 1.0
    factor = jnp.where(context.frame.is_open & explores, jnp.minimum(large, _FURTHEST) ** lot, 1)
    return reach(context.box, context.frame) * factor
