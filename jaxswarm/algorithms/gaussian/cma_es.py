"""CMA-ES, with the IPOP and BIPOP restarts. A population is a whole number of batches, and is ranked as one."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.gaussian.cma_update import Gaussian, deviations, normal_draws, updated
from jaxswarm.algorithms.population import SizedByDimension
from jaxswarm.backend.tiles import run_by_run
from jaxswarm.components.boundaries import fold, reach, room, unfold
from jaxswarm.core import draws
from jaxswarm.core.checks import Scalar, known_name, positive_number, real_number, whole_number
from jaxswarm.core.fitness import Fitness, Order, Scored, rank_active
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, static, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Array

MAX_DIM = 2000  # each generation factorises a dim x dim matrix
_UNIFORM_DEVIATION = 12**-0.5  # in box widths


@stored_as("generation", "limit", "records", "idle", "low", "high", "level", "flat")
class Progress(NamedTuple):
    """What the stopping rules know of one restart. Counts are in generations."""

    generation: jax.Array
    limit: jax.Array
    records: Fitness  # (2,) the best of the generations' bests, and of their medians
    idle: jax.Array  # since either improved
    low: jax.Array  # the range of the generations' bests, over the last `level` of them
    high: jax.Array
    level: jax.Array
    flat: jax.Array  # in a row in which three quarters of the population tied


@stored_as("gaussian", "progress", "batches", "told", "fitness", "key", "large", "is_large", "spent")
class CmaState(NamedTuple):
    """The state of `CovarianceAdaptation`."""

    gaussian: Gaussian
    progress: Progress
    batches: jax.Array  # in a population
    told: jax.Array  # how many of them have been evaluated
    fitness: Fitness  # (most batches, batch_size) of those
    key: Array  # (2,) uint32, from which the population's draws are made, and made again for the update
    large: jax.Array  # `batches` of the last large restart
    is_large: jax.Array
    spent: jax.Array  # (2,) the batches of all small and all large restarts


class CovarianceAdaptation(SizedByDimension):
    """The CMA-ES method, with active weights, as in Hansen, "The CMA Evolution Strategy: A Tutorial".

    A restart ends when its values or its steps vary by less than a tolerance, when it stagnates, or when it runs out
    of digits. The next begins anywhere in the middle 80% of the box, as in Hansen's benchmarks. Points are folded into
    the box, smoothly at the walls.

    Args:
        restarts: "ipop" doubles the population each time. "bipop" gives half of the budget to restarts with smaller
            populations and steps. "none" never restarts.
        sigma: the first deviation, as a share of the box's width, or of the width of `init_bounds`.
        value_tolerance, step_tolerance: in the units of the objective, and of the variables.
        doublings: how often the population can double.
        population: the first population, which is also the batch. By default it is 4 + 3 ln(dim).
    """

    restarts: str = static(default="ipop")
    sigma: Scalar = 0.2
    value_tolerance: Scalar = 1e-12
    step_tolerance: Scalar = 1e-11
    doublings: int = static(default=8)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            restarts=known_name("restarts", self.restarts, ("ipop", "bipop", "none")),
            sigma=positive_number("sigma", self.sigma),
            value_tolerance=real_number("value_tolerance", self.value_tolerance, low=0),
            step_tolerance=real_number("step_tolerance", self.step_tolerance, low=0),
            doublings=whole_number("doublings", self.doublings, 0, 12),
            population=None if self.population is None else whole_number("population", self.population, 4),
        )

    def default_population(self, dim: int) -> int:
        return 4 + int(3 * math.log(dim))

    def batch_size(self, dim: int) -> int:
        if dim > MAX_DIM:
            raise ValueError(
                f'cma-es keeps a full covariance, so it takes {MAX_DIM:,} variables, not {dim:,}. Use "auto"'
            )
        return super().batch_size(dim)

    def default_generations(self, dim: int, compiled: bool) -> int:
        evaluations = min(10_000 * dim, 200_000) if compiled else min(2000 * dim, 50_000)
        return max(evaluations // self.batch_size(dim), 100)

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, CmaState]:
        box, one = context.box, jnp.int32(1)
        spread = jnp.std((points - box.low[None]) / jnp.where(context.unit > 0, context.unit, 1)[None], axis=0, ddof=1)
        share = jnp.sqrt(jnp.sum(spread**2) / jnp.maximum(jnp.sum(spread > 0), 1)) / _UNIFORM_DEVIATION
        gaussian = Gaussian.isotropic(points[0], self.sigma * jnp.where(share > 0, jnp.minimum(share, 1), 1))
        fitness = context.best.fitness.worst_like(1 if self.restarts == "none" else 2**self.doublings, len(points))
        progress = _begun(context.best.fitness, jnp.full((), jnp.inf, points.dtype))
        spent = jnp.zeros(2, points.dtype)
        return points, CmaState(gaussian, progress, one, 0 * one, fitness, draws.seed_words(key), one, one < 0, spent)

    def update(self, state: CmaState, batch: Scored, key: jax.Array, context: Context) -> tuple[jax.Array, CmaState]:
        # The first batch comes from the initialiser. Its best point is the first mean.
        first = context.generation == 0
        mean = jnp.where(first, unfold(context.best.x, context.box, context.frame), state.gaussian.mean)
        state = state._replace(
            gaussian=state.gaussian._replace(mean=mean),
            fitness=jax.tree.map(lambda rows, row: rows.at[state.told].set(row), state.fitness, batch.fitness),
            told=state.told + ~first,
            spent=state.spent + (jnp.arange(2) == state.is_large),
        )
        due = state.told == state.batches
        learned = run_by_run(_learn_if_due)(
            due, self, state, context.order, context.unit, jnp.asarray(room(context.box, context.frame))
        )
        gaussian, progress, over = learned
        state = state._replace(gaussian=gaussian, progress=progress, told=jnp.where(due, 0, state.told))
        state = state._replace(key=jnp.where(due, draws.seed_words(key), state.key))
        if self.restarts != "none":
            state = select(over, self._restarted(state, draws.fold_in(key, 0), context), state)
        z = normal_draws(state.key, state.told, batch.x.shape, batch.x.dtype)
        steps = state.gaussian.sigma * z @ state.gaussian.factor.T
        return fold(state.gaussian.mean[None] + context.unit[None] * steps, context.box, context.frame), state

    def _restarted(self, state: CmaState, key: jax.Array, context: Context) -> CmaState:
        """Return the state at the start of the next restart."""
        dtype, most = state.spent.dtype, 2**self.doublings
        unit = draws.uniform(key, (2 + context.box.dim,), dtype)
        small = (state.spent[0] < state.spent[1]) & (self.restarts == "bipop")
        large = jnp.where(small, state.large, jnp.minimum(2 * state.large, most))
        batches = jnp.where(small, jnp.round(large.astype(dtype) ** unit[0] ** 2).astype(jnp.int32), large)
        anywhere = unfold(context.box.from_unit(0.1 + 0.8 * unit[None, 2:])[0], context.box, context.frame)
        gaussian = Gaussian.isotropic(anywhere, self.sigma * jnp.where(small, 0.01 ** unit[1], 1))
        gaussian = gaussian._replace(factor=gaussian.factor * jnp.reshape(reach(context.box, context.frame), (-1, 1)))
        progress = _begun(context.best.fitness, jnp.where(small, state.spent[1] / (2 * batches), jnp.inf))
        return state._replace(gaussian=gaussian, progress=progress, batches=batches, large=large, is_large=~small)


def _begun(like: Fitness, limit: jax.Array) -> Progress:
    zero, unknown = jnp.int32(0), like.worst_like().value
    return Progress(zero, limit, like.worst_like(2), zero, unknown, unknown, zero, zero)


def _learn_if_due(
    due: jax.Array, method: CovarianceAdaptation, state: CmaState, order: Order, width: jax.Array, room: jax.Array
) -> tuple[Gaussian, Progress, jax.Array]:
    learn = functools.partial(_learn, method, state, order, width, room)
    return jax.lax.cond(due, learn, lambda: (state.gaussian, state.progress, due))


def _learn(
    method: CovarianceAdaptation, state: CmaState, order: Order, width: jax.Array, room: jax.Array
) -> tuple[Gaussian, Progress, jax.Array]:
    """Learn from a whole population. Return the distribution, the progress, and whether the restart is over."""
    dim, (most, size) = len(width), state.fitness.value.shape
    count, fitness = state.batches * size, jax.tree.map(jnp.ravel, state.fitness)
    rank = rank_active(order, fitness, count)
    gaussian = updated(
        state.gaussian, rank.reshape(most, size), state.batches, state.key, state.progress.generation, width, room
    )
    wanted = jnp.stack([0, count // 2, 3 * count // 4])
    quantiles = take(fitness, jnp.max(jnp.where(rank[None] == wanted[:, None], jnp.arange(len(rank))[None], 0), axis=1))
    progress = _observed(state.progress, quantiles, order, method.value_tolerance)

    steps, eps = deviations(gaussian) * width, float(np.finfo(width.dtype).eps)
    pivots = jnp.diagonal(gaussian.factor)
    lost = ~(jnp.min(pivots) > 0) | ~jnp.isfinite(gaussian.sigma)  # rounding left no factor
    over = lost | ((jnp.min(pivots) / jnp.max(pivots)) ** 2 < max(1e-14, eps**2 * 100))
    over |= jnp.all(steps < method.step_tolerance) | jnp.any((steps < 2 * eps * jnp.abs(gaussian.mean)) & (width > 0))
    over |= (progress.level > 10 + 30 * dim / count) | (progress.flat > 1)
    over |= (progress.idle > 100 + 100 * dim**1.5 / count) | (progress.generation >= progress.limit)
    return select(lost, state.gaussian, gaussian), progress, over


def _observed(progress: Progress, quantiles: Fitness, order: Order, tolerance: Scalar) -> Progress:
    """Return the progress after a generation with this best, median and third quartile."""
    leaders, best, late = take(quantiles, slice(2)), take(quantiles, 0), take(quantiles, 2)
    improved = order.better(leaders, progress.records)
    low, high = jnp.minimum(progress.low, best.value), jnp.maximum(progress.high, best.value)
    level = high - low <= tolerance + 2 * jnp.finfo(low.dtype).eps * jnp.abs(best.value)
    if best.violation is not None:
        level &= ~improved[0] | (best.violation == progress.records.violation[0])  # type: ignore[index]
    return Progress(
        progress.generation + 1,
        progress.limit,
        select(improved, leaders, progress.records),
        jnp.where(jnp.any(improved), 0, progress.idle + 1),
        jnp.where(level, low, best.value),
        jnp.where(level, high, best.value),
        jnp.where(level, progress.level + 1, 0),
        jnp.where(order.better(best, late), 0, progress.flat + 1),
    )
