"""MA-ES for a noisy objective: its population grows for as long as noise hides its progress.

The rule is after Hellwig and Beyer, "Evolution Under Strong Noise: A Self-Adaptive Evolution Strategy Can Reach the
Lower Performance Bound - the pcCMSA-ES".
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.algorithms.gaussian.ma_es import Cloud, mirrored_draws, weight_variance
from jaxswarm.algorithms.gaussian.restarts import Kind, Restarts, RestartState
from jaxswarm.components.boundaries import room, unfold
from jaxswarm.components.initializers import initial_points
from jaxswarm.components.schedules import Geometric
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Fitness, Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.pytree import select, take
from jaxswarm.core.stored_names import stored_as

_EXPLORED = 0.6  # the restarts' share of the budget
_LEVEL_RATE = 0.1  # of the moving mean of their batches' values
_SPELL_UPDATES, _SPELL_BATCHES = 4, 12  # the least that is compared with the spell before it
_HIDDEN, _PLAIN = 1.0, 4.0  # gains in standard errors, below which the population grows, and above which it shrinks
_WIDE_BATCH = 64  # with many variables the population is seldom smaller, and one wide batch is quicker than several
_GROWTH, _WIDENING = 1.5, 1.3
_UPDATES = 4.0  # the least that a budget must afford, in square roots of its evaluations
# A wide cloud shows differences through the noise, but settles where a smoothed objective is least. So from the start
# of a run to its end, these fall: how far it is widened, in its first deviations, and its limit, in box widths.
_WIDENED, _WIDEST = Geometric(3.0, 0.2), Geometric(0.28, 0.06)


@stored_as("size", "mean", "squares")
class Spell(NamedTuple):
    """The number of some batches, and the mean and the sum of squared deviations of their mean values."""

    size: jax.Array
    mean: jax.Array
    squares: jax.Array

    def with_batch(self, values: jax.Array) -> "Spell":
        level = jnp.mean(values, where=jnp.isfinite(values))
        gap, count = level - self.mean, self.size + 1
        return select(
            jnp.isfinite(level), Spell(count, self.mean + gap / count, self.squares + gap**2 * self.size / count), self
        )

    def gain_on(self, earlier: "Spell") -> jax.Array:
        """Return Welch's statistic for the fall in value. It is NaN until there are two spells."""
        variance = sum(each.squares / (each.size * (each.size - 1)) for each in (self, earlier))
        return (earlier.mean - self.mean) / jnp.sqrt(variance + jnp.finfo(self.mean.dtype).tiny)


@stored_as("restarts", "level", "lowest")
class Exploration(NamedTuple):
    """The state of the restarts, and the moving mean of their batches' mean fitness, now and at its lowest."""

    restarts: RestartState
    level: Fitness
    lowest: Fitness


@stored_as("exploration", "cloud", "batches", "spell", "earlier", "size", "begun", "gradient", "energy")
class AveragingState(NamedTuple):
    """The state of `Averaging`."""

    exploration: Exploration | None  # None where there are too many variables to explore
    cloud: Cloud
    batches: jax.Array  # for each update
    spell: Spell
    earlier: Spell
    size: jax.Array  # the first cloud's deviation
    begun: jax.Array  # the last batch was the cloud's
    gradient: jax.Array  # (dim,) sum(c z) over the pairs since the last update, where c is a pair's gap in rank
    energy: jax.Array  # sum(c^2)


class Averaging(Method):
    """The default method under noise. With few variables, `restarts` first look for the best valley.

    The cloud that did best there takes the rest of the budget, with draws in mirrored pairs. Whenever its values have
    not clearly fallen from one spell of batches to the next, it averages over more batches for each update, and
    widens, so that differences show again.
    """

    restarts: Restarts

    @property
    def population(self) -> int | None:
        return self.restarts.population

    def batch_size(self, dim: int) -> int:
        if self.population is None and dim > self.restarts.motion.full_up_to:
            return _WIDE_BATCH
        return self.restarts.batch_size(dim)

    def default_generations(self, dim: int, compiled: bool) -> int:
        evaluations = self.restarts.default_generations(dim, compiled) * self.restarts.batch_size(dim)
        return evaluations // self.batch_size(dim)

    def sample(self, key: jax.Array, box: Box) -> jax.Array:
        return initial_points(self.restarts.initializer, key, self.batch_size(box.dim), box)

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, AveragingState]:
        motion, zero, unknown = self.restarts.motion, jnp.zeros((), points.dtype), context.best.fitness
        cloud, none, exploration = motion.init(points, context), Spell(zero, zero, zero), None
        if context.frame is not None:  # a deviation of one spread, where the limits leave room for it
            size = jnp.minimum(0.5, 0.25 * room(context.box, context.frame))
            cloud = motion.cloud(points[0], size, len(points), context)
        if context.box.dim <= motion.full_up_to:
            exploration = Exploration(self.restarts.init(points, key, context)[1], unknown, unknown)
        sums = 0 * cloud.mean, zero
        return points, AveragingState(exploration, cloud, zero + 1, none, none, _deviation(cloud), zero > 0, *sums)

    def update(
        self, state: AveragingState, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, AveragingState]:
        count, total = len(batch.x), (context.generation + context.remaining).astype(batch.x.dtype)
        if context.frame is None:  # a search that was given a start keeps to it: one noisy batch cannot tell a better
            mean = jnp.where(context.generation == 0, unfold(context.best.x, context.box), state.cloud.mean)
            state = state._replace(cloud=state.cloud._replace(mean=mean))
        most = jnp.maximum(jnp.sqrt(total / count) / _UPDATES, 1)
        own = select(state.begun, self._learned(state, batch, most, context), state._replace(batches=most))
        z = mirrored_draws(draws.fold_in(key, 2), batch.x.shape, batch.x.dtype)
        points, cloud = self.restarts.motion._placed(own.cloud, z, context)
        averaging = points, own._replace(cloud=cloud, begun=jnp.bool(True))
        if state.exploration is None:
            return averaging
        left = jnp.maximum(_EXPLORED * total - context.generation, 0).astype(context.remaining.dtype)
        early = context._replace(progress=jnp.minimum(context.progress / _EXPLORED, 1), remaining=left)
        exploring = self._explored(state, state.exploration, batch, key, early)
        return select((early.progress < 1) & ~state.begun, exploring, averaging)

    def _explored(
        self, state: AveragingState, before: Exploration, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, AveragingState]:
        """Take a step of the restarts, and keep their cloud if its values are the lowest so far."""
        points, restarts = self.restarts.update(before.restarts, batch, key, context)

        def moved(level: jax.Array, values: jax.Array) -> jax.Array:
            mean = jnp.mean(values, where=jnp.isfinite(values))
            return jnp.where(
                jnp.isnan(level) | (before.restarts.episode.age == 0), mean, level + _LEVEL_RATE * (mean - level)
            )

        level, cloud = jax.tree.map(moved, before.level, batch.fitness), before.restarts.cloud
        lower = context.order.better(level, before.lowest) & (before.restarts.kind != Kind.HOPS)
        lower &= before.restarts.episode.age >= 1 / _LEVEL_RATE
        kept = select(lower, state.cloud._replace(mean=cloud.mean, basis=cloud.basis), state.cloud)
        return points, state._replace(
            exploration=Exploration(restarts, level, select(lower, level, before.lowest)), cloud=kept
        )

    def _learned(self, state: AveragingState, batch: Scored, most: jax.Array, context: Context) -> AveragingState:
        """Learn from one of the cloud's batches, and adapt the population if a spell has ended."""
        motion, z, rank = self.restarts.motion, state.cloud.draws, context.order.rank(batch.fitness)
        pairs, (first, second) = len(z) // 2, (slice(len(z) // 2), slice(len(z) - len(z) // 2, None))
        tied = ~context.order.better(take(batch.fitness, first), take(batch.fitness, second))
        tied &= ~context.order.better(take(batch.fitness, second), take(batch.fitness, first))
        gaps = jnp.where(tied, 0, rank[second] - rank[first]).astype(z.dtype)
        gradient, energy = state.gradient + gaps @ z[:pairs], state.energy + gaps @ gaps
        summed = motion._summed(state.cloud, rank)
        # The mean follows the pairs' gaps, scaled to the length that MA-ES expects of a step when ranks are random.
        shift = gradient * jnp.sqrt(summed.batches * weight_variance(len(z)) / jnp.maximum(energy, 1))
        updated = motion._update(summed._replace(shift=shift), context, _WIDEST.at(context))
        due = summed.batches >= jnp.round(state.batches)
        cloud, gradient, energy = select(due, (updated, 0 * gradient, 0 * energy), (summed, gradient, energy))
        state = state._replace(gradient=gradient, energy=energy)
        spell = state.spell.with_batch(batch.fitness.value)
        gain = spell.gain_on(state.earlier)
        batches = state.batches * jnp.where(gain < _HIDDEN, _GROWTH, jnp.where(gain > _PLAIN, _GROWTH**-0.5, 1))
        widening = jnp.where(
            gain < _HIDDEN, jnp.clip(_WIDENED.at(context) * state.size / _deviation(cloud), 1, _WIDENING), 1
        )
        adapted = state._replace(
            cloud=cloud._replace(basis=widening * cloud.basis),
            batches=jnp.maximum(jnp.minimum(batches, most), 1),
            spell=jax.tree.map(jnp.zeros_like, spell),
            earlier=spell,
        )
        ended = (cloud.batches == 0) & (
            spell.size >= jnp.maximum(_SPELL_UPDATES * jnp.round(state.batches), _SPELL_BATCHES)
        )
        return select(ended, adapted, state._replace(cloud=cloud, spell=spell))


def _deviation(cloud: Cloud) -> jax.Array:
    """Return the root mean square of the coordinates' deviations."""
    return jnp.sqrt(jnp.sum(cloud.basis**2) / len(cloud.mean))
