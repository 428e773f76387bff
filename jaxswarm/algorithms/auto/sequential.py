"""A sequential algorithm portfolio: line searches, BFGS, MA-ES, hops and differential evolution, one at a time."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.auto.axis_search import AxisSearch, AxisSearchState
from jaxswarm.algorithms.auto.convergence import BestBasin, is_same_minimum
from jaxswarm.algorithms.auto.quasi_newton import BfgsState, QuasiNewton
from jaxswarm.algorithms.auto.schedule import AlgorithmSchedule, BudgetSplit, ScheduleSettings, SearchKind
from jaxswarm.algorithms.differential.success_rate import SuccessRate, SuccessRateState
from jaxswarm.algorithms.gaussian.ma_es import MaEsState
from jaxswarm.algorithms.gaussian.restarts import Episode, Restarts
from jaxswarm.backend.tiles import when
from jaxswarm.components.boundaries import safe_unit
from jaxswarm.components.initializers import INITIALIZERS
from jaxswarm.core import draws
from jaxswarm.core.checks import Scalar, real_number
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Tree

_MIN_UPDATES = 3  # x (10 + dim): the population of MA-ES shrinks so that the budget still allows this many
_HOPELESS_SPREAD = 0.6  # of the gap to the run's best value: see `Episode.observe`
_MAX_STAGNANT_UPDATES = 100  # without a gain, after which MA-ES has stalled
_SLOW_GAIN = 0.005  # of the gap to the run's best value: a descent that gains less in a sweep will not close it
_SLOW_SWEEPS = 7  # in a row, after which a descent has stalled
_SLOW_SWEEPS_TRAILING = 3  # the same, for one that is behind the run's best
_HOPS_MAX_STAGNATION = 50  # evaluations for each variable without a gain
_HOPS_MAX_AGE = 400  # evaluations for each variable in all
_SWEEPS_FOR_AXES = 10  # the least that the budget must afford for the line searches
_SWEEPS_FOR_DESCENT = 3  # and for a descent
_MIN_EXTENT = 1e-11  # of a batch of MA-ES in float32, in a run with no budget
_MAX_EVOLUTION_SHARE = 0.8  # of the budget
_MIN_PROGRESS = 0.05  # of the budget, before a run stops of itself
_CENTROID_POINTS = 10  # of the first batch, whose mean replaces the last
_FEW_VARIABLES = 12  # up to which finite differences do all that a gradient would, given an ample budget
_AMPLE_EVALUATIONS = 2000  # for each variable

_MA_ES_KINDS = (SearchKind.LARGE, SearchKind.SMALL, SearchKind.NEAR, SearchKind.REFINE_MA_ES)
_BFGS_KINDS = (SearchKind.DESCENT, SearchKind.REFINE_BFGS)

_SearchState = TypeVar("_SearchState")


@stored_as(
    "agenda", "lead", "slow", "breadth", "constrained", "separable", "cloud", "mutagen", "descent", "lines", "front"
)
class PortfolioState(NamedTuple):
    """The state of `SequentialPortfolio`. That of a search which is not running means nothing."""

    schedule: AlgorithmSchedule
    best_basin: BestBasin
    slow_batches: jax.Array  # in a row in which BFGS or differential evolution has hardly moved
    initial_spread: jax.Array  # of the first batch, as a share of a uniform one's
    constrained: jax.Array  # some point has broken a constraint
    separable: jax.Array  # the line searches have found that the variables act independently, and all matter
    ma_es: MaEsState
    mutagen: Tree  # whatever state the mutagen keeps
    bfgs: BfgsState | None
    axes: AxisSearchState | None
    evolution: SuccessRateState | None


class _Transition(NamedTuple):
    """What one generation has done to the schedule."""

    begins: jax.Array  # a new episode begins with the next batch
    previous: AlgorithmSchedule  # under which the last batch was made
    split: BudgetSplit


class SequentialPortfolio(Restarts):
    """`Restarts` with more kinds of episode, which it schedules by the budget.

    It opens with line searches, BFGS and MA-ES from the first batch's best point. Then BFGS from random points, the
    three kinds of MA-ES and hops alternate by their shares. Differential evolution and more hops have the end of the
    budget. Hops and descents that gain are followed up like the opening. `reward` goes to the kind that last improved
    the best point.

    Args:
        descents: the share of BFGS from random points. There is none under constraints.
        evolution: the part of a large budget that differential evolution gets at ten variables. It grows with their
            number, up to 0.8.
        quasi_newton, axis_search, success_rate: the searches. None leaves one out.
        stops: whether the run may end once its restarts agree, or have long failed to beat an early best.
    """

    descents: Scalar = 0.0
    evolution: Scalar = 0.0
    quasi_newton: QuasiNewton | None = None
    axis_search: AxisSearch | None = None
    success_rate: SuccessRate | None = None
    stops: bool | np.bool_ | jax.Array = False

    _bulky: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            descents=real_number("descents", self.descents, low=0),
            evolution=real_number("evolution", self.evolution, 0, 1),
        )

    def replace_unchecked(self, **changes: object) -> Self:
        """Return a copy with some fields changed. They are not checked, since a lane may have no share at all."""
        copy = jax.tree.map(lambda leaf: leaf, self)
        copy._set(**changes)
        return copy

    def batch_size(self, dim: int) -> int:
        usual = super().batch_size(dim)
        nearly_holds_sweep = self.population is None and usual <= dim <= usual + 1
        return dim + 1 if nearly_holds_sweep else usual

    # Its state is not that of `Restarts`, from which it takes only the settings and the sizes.
    def init(  # type: ignore[override]
        self, points: jax.Array, key: jax.Array, context: Context
    ) -> tuple[jax.Array, PortfolioState]:
        batch_size, dim = points.shape
        ma_es = self.motion.init(points, context)
        initial_spread = jnp.minimum(ma_es.basis.ravel()[0] / 0.2, 1)
        has_full_basis = dim <= self.motion.full_up_to
        state = PortfolioState(
            schedule=AlgorithmSchedule.begin(context),
            best_basin=BestBasin(context.best, context.generation),
            slow_batches=jnp.int32(0),
            initial_spread=initial_spread,
            constrained=jnp.bool(False),
            separable=jnp.bool(False),
            ma_es=ma_es,
            mutagen=self.mutagen.init(batch_size, key, context),
            bfgs=self.quasi_newton.begin(points[0], initial_spread, has_full_basis) if self.quasi_newton else None,
            axes=self.axis_search.init(batch_size, points[0]) if self.axis_search else None,
            evolution=self.success_rate.init(batch_size, context) if self.success_rate else None,
        )
        if self.initializer is INITIALIZERS["uniform"]:  # the middle of a few points is the safest start for a descent
            centroid = jnp.sum(points[-_CENTROID_POINTS:] / len(points[-_CENTROID_POINTS:]), axis=0)
            points = points.at[-1].set(centroid)
        return points, state

    def update(  # type: ignore[override]
        self, state: PortfolioState, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, PortfolioState]:
        batch_size, dim = batch.x.shape
        points, state = self._search_axes(state, batch, key, context)

        evolution_share = jnp.minimum(self.evolution * max(dim / 10, 0.6) ** 0.6, _MAX_EVOLUTION_SHARE)
        split = state.schedule.split_budget(0.0 if self.success_rate is None else evolution_share, batch_size, context)
        state, rank = _observe(_follow_best(state, context), batch)
        previous = state.schedule
        settings = self._schedule_settings(state, batch_size, context)

        def advance_if_over(operand: tuple[jax.Array, AlgorithmSchedule]) -> tuple[jax.Array, AlgorithmSchedule]:
            is_over, schedule = operand
            advanced = schedule.next_episode(settings, split, draws.fold_in(key, 0), context)
            return is_over, select(is_over, advanced, schedule)

        is_over = self._episode_is_over(state, batch, split, context)
        begins, schedule = when(is_over, advance_if_over, (is_over, previous))
        state = state._replace(
            schedule=self._shrink_population(schedule, state, split),
            slow_batches=jnp.where(begins, 0, state.slow_batches),
        )
        return self._propose(points, state, batch, rank, _Transition(begins, previous, split), key, context)

    def _search_axes(
        self, state: PortfolioState, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, PortfolioState]:
        """Take a step of the line searches, if they are running or can open the run. Otherwise the points mean nothing.

        This comes before the schedule advances, since only their step can tell when they are over.
        """
        search = self.axis_search
        if search is None:
            return batch.x, state
        opens = (state.schedule.kind == SearchKind.FIRST_BATCH) & _affords(_SWEEPS_FOR_AXES, len(batch.x), context)
        kind = jnp.where(opens, SearchKind.AXES, state.schedule.kind)

        def step(operand: tuple[jax.Array, AxisSearchState, jax.Array]) -> tuple[jax.Array, AxisSearchState, jax.Array]:
            points, axes = search.step(operand[1], batch, key, context)
            return points, axes, jnp.where(kind == SearchKind.AXES, axes.is_separable, state.separable)

        points, axes, separable = when(kind == SearchKind.AXES, step, (batch.x, state.axes, state.separable))
        return points, state._replace(schedule=state.schedule._replace(kind=kind), axes=axes, separable=separable)

    def _propose(
        self,
        points: jax.Array,
        state: PortfolioState,
        batch: Scored,
        rank: jax.Array,
        transition: _Transition,
        key: jax.Array,
        context: Context,
    ) -> tuple[jax.Array, PortfolioState]:
        """Have the running search learn from the batch, or begin, and put its next points in place of `points`."""
        schedule = state.schedule
        episode = schedule.episode
        batch_size = len(points)

        def step_ma_es(ma_es: MaEsState) -> tuple[jax.Array, MaEsState]:
            fresh = self.motion.begin(episode.best.x, schedule.step_size, batch_size, context)
            if state.bfgs is not None:
                follows_bfgs = transition.previous.is_among(*_BFGS_KINDS) & schedule.is_among(SearchKind.REFINE_MA_ES)
                fresh = fresh._replace(basis=_basis_from_bfgs(state.bfgs, follows_bfgs, fresh.basis, context))
            learned = self.motion.learn(ma_es, rank, episode.batches_per_update, context)
            return self.motion.draw(select(transition.begins, fresh, learned), key, context)

        def step_hops(mutagen: Tree) -> tuple[jax.Array, Tree]:
            hops, stepped = self.mutagen.mutate(mutagen, episode.best.x, batch_size, draws.fold_in(key, 1), context)
            return hops, select(schedule.is_among(SearchKind.HOPS), stepped, mutagen)

        def step_bfgs(search: QuasiNewton, bfgs: BfgsState) -> tuple[jax.Array, BfgsState]:
            fresh = search.begin(episode.best.x, jnp.linalg.norm(schedule.step_size), bfgs.basis.ndim == 2)
            bfgs = select(transition.begins, fresh, search.learn(bfgs, batch, context))
            return search.probes(bfgs, batch_size, context), bfgs

        def step_evolution(search: SuccessRate, evolution: SuccessRateState) -> tuple[jax.Array, SuccessRateState]:
            members = episode.batches_per_update * batch_size
            order = Order(episode.tolerance)
            evolution = search.learn(evolution, batch, members, transition.begins, order)
            progress = _evolution_progress(schedule, transition.split)
            return search.trials(evolution, members, progress, key, context._replace(order=order))

        points, ma_es = _step_if(schedule.is_among(*_MA_ES_KINDS), step_ma_es, points, state.ma_es)
        points, mutagen = _step_if(schedule.is_among(SearchKind.HOPS), step_hops, points, state.mutagen)
        stepped = state._replace(ma_es=ma_es, mutagen=mutagen)
        if self.quasi_newton is not None and state.bfgs is not None:
            is_running = schedule.is_among(*_BFGS_KINDS)
            points, bfgs = _step_if(is_running, functools.partial(step_bfgs, self.quasi_newton), points, state.bfgs)
            stepped = stepped._replace(bfgs=bfgs)
        if self.success_rate is not None and state.evolution is not None:
            is_running = schedule.is_among(SearchKind.EVOLUTION)
            step = functools.partial(step_evolution, self.success_rate)
            points, evolution = _step_if(is_running, step, points, state.evolution)
            stepped = stepped._replace(evolution=evolution)
        return points, stepped

    def _schedule_settings(self, state: PortfolioState, batch_size: int, context: Context) -> ScheduleSettings:
        """Return the settings that apply now. Descents get only the continuous variables' part of their share."""
        can_descend = self.quasi_newton is not None and _affords(_SWEEPS_FOR_DESCENT, batch_size, context)
        continuous_share = 1 - jnp.mean(context.discrete, dtype=state.initial_spread.dtype)
        descents = jnp.where(can_descend & ~state.constrained, self.descents * continuous_share, 0)
        return ScheduleSettings(
            shares=jnp.stack([descents, self.large, self.small, self.near, self.hops]).astype(continuous_share.dtype),
            reward=self.reward,
            growth=self.growth,
            can_descend=can_descend,
            stops=self.stops,
            initial_spread=state.initial_spread,
            batch_size=batch_size,
        )

    def _episode_is_over(self, state: PortfolioState, batch: Scored, split: BudgetSplit, context: Context) -> jax.Array:
        """Return whether the episode has ended by the rules of its kind, or is only retracing the run's best."""
        batch_size, dim = batch.x.shape
        schedule = state.schedule
        episode = schedule.episode
        is_trailing = episode.best.fitness.value > episode.to_beat.value
        is_over = self._ma_es_is_over(episode, batch, context)

        hops_have_stalled = episode.stagnation > _HOPS_MAX_STAGNATION * dim / batch_size
        is_over_by_kind = {SearchKind.HOPS: hops_have_stalled | (episode.age > _HOPS_MAX_AGE * dim / batch_size)}
        evolution_is_spent = episode.age >= split.evolution_length
        evolution_has_stalled = state.slow_batches > 2 * episode.batches_per_update + 10
        is_over_by_kind[SearchKind.EVOLUTION] = evolution_is_spent | evolution_has_stalled
        if state.axes is not None:
            is_over_by_kind[SearchKind.AXES] = state.axes.is_over
        if state.bfgs is not None:
            slow_sweeps = jnp.where(is_trailing, _SLOW_SWEEPS_TRAILING, _SLOW_SWEEPS)
            has_stalled = state.slow_batches >= slow_sweeps * QuasiNewton.sweep(batch_size, dim)
            is_over_by_kind |= dict.fromkeys(_BFGS_KINDS, has_stalled | (state.bfgs.trust_radius == 0))
        for kind, kind_is_over in is_over_by_kind.items():
            is_over = jnp.where(schedule.kind == kind, kind_is_over, is_over)

        retraces = schedule.is_independent & is_trailing & is_same_minimum(episode.best, context.best, context)
        retraces &= (schedule.votes.agreed >= schedule.votes.disagreed) & episode.best.fitness.feasible
        is_over |= schedule.is_among(SearchKind.FIRST_BATCH, SearchKind.WAITING)
        return is_over | split.evolution_is_due | (self.stops & retraces)

    def _ma_es_is_over(self, episode: Episode, batch: Scored, context: Context) -> jax.Array:
        """Return whether an episode of MA-ES has stalled, settled, or shrunk to a point."""
        batch_size, dim = batch.x.shape
        is_over = episode.stagnation > _MAX_STAGNANT_UPDATES * episode.batches_per_update + 30 * dim / batch_size
        is_over |= episode.settled > episode.batches_per_update / 2 + 3 + dim / 2
        # With no budget to fill, MA-ES is not followed into the digits that only a point near zero has.
        min_extent = min(float(jnp.finfo(batch.x.dtype).eps), _MIN_EXTENT) * jnp.minimum(context.unit, 1)
        may_give_up = self.stops & (episode.age > 1)
        has_collapsed = jnp.all((jnp.abs(batch.x[0] - batch.x[-1]) <= min_extent) & ~context.discrete)
        return is_over | (may_give_up & has_collapsed)

    def _shrink_population(
        self, schedule: AlgorithmSchedule, state: PortfolioState, split: BudgetSplit
    ) -> AlgorithmSchedule:
        """Shrink the episode's population towards the end of its budget, so that it still converges."""
        batch_size, dim = state.ma_es.z.shape
        affordable = split.until_evolution / (_MIN_UPDATES * (10 + dim))
        batches = jnp.maximum(jnp.minimum(schedule.episode.batches_per_update, affordable), 1)
        if self.success_rate is not None and state.evolution is not None:
            evaluations = split.evolution_length * batch_size
            members = self.success_rate.population(state.evolution, evaluations, _evolution_progress(schedule, split))
            batches = jnp.where(schedule.is_among(SearchKind.EVOLUTION), members / batch_size, batches)
        episode = schedule.episode._replace(batches_per_update=batches.astype(affordable.dtype))
        return schedule._replace(episode=episode)

    def may_stop(self, state: PortfolioState, context: Context) -> jax.Array:
        """Return whether the run has gone far enough to stop, and is not in the middle of a gain."""
        is_refining = state.schedule.is_among(SearchKind.REFINE_BFGS, SearchKind.REFINE_MA_ES)
        is_busy = is_refining | state.schedule.has_gained(context)
        return self.stops & (context.progress >= _MIN_PROGRESS) & ~is_busy

    def _has_converged(self, state: PortfolioState, context: Context) -> jax.Array:
        votes = state.schedule.votes
        has_held = state.best_basin.has_held(votes, state.separable, context)
        return self.may_stop(state, context) & (votes.are_enough | has_held)

    def _has_confirmed(self, state: PortfolioState, context: Context) -> jax.Array:
        return state.schedule.votes.have_repeated | state.separable

    def _needs_polish(self, dim: int, evaluations: int) -> bool:
        return self.quasi_newton is None or dim > _FEW_VARIABLES or evaluations < _AMPLE_EVALUATIONS * dim


def _affords(sweeps: int, batch_size: int, context: Context) -> jax.Array:
    """Return whether the budget allows so many sweeps, each of which is a point and a probe along every axis."""
    return context.remaining >= sweeps * QuasiNewton.sweep(batch_size, context.box.dim)


def _evolution_progress(schedule: AlgorithmSchedule, split: BudgetSplit) -> jax.Array:
    """Return how far an episode of differential evolution has come, from 0 to 1."""
    return schedule.episode.age.astype(split.evolution_length.dtype) / split.evolution_length


def _step_if(
    is_running: jax.Array,
    step: Callable[[_SearchState], tuple[jax.Array, _SearchState]],
    points: jax.Array,
    state: _SearchState,
) -> tuple[jax.Array, _SearchState]:
    """Take a step of a search. If it is not running, `points` come back, and its state may change or not."""

    def step_and_choose(operand: tuple[jax.Array, _SearchState]) -> tuple[jax.Array, _SearchState]:
        points, state = operand
        proposed, state = step(state)
        return jnp.where(is_running, proposed, points), state

    return when(is_running, step_and_choose, (points, state))


def _follow_best(state: PortfolioState, context: Context) -> PortfolioState:
    """Return the state with the run's best recorded. A new basin overrules the votes, whatever search has found it."""
    best_basin = state.best_basin.after(context)
    votes = state.schedule.votes
    votes = select(best_basin.generation == context.generation, votes.overruled(), votes)
    return state._replace(best_basin=best_basin, schedule=state.schedule._replace(votes=votes))


def _observe(state: PortfolioState, batch: Scored) -> tuple[PortfolioState, jax.Array]:
    """Return the state with a batch counted, and the batch's ranks."""
    values, violation = batch.fitness
    before = state.schedule.episode
    episode, rank = before.observe(batch, _HOPELESS_SPREAD)
    value = episode.best.fitness.value
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(value)
    gain = jnp.where(episode.stagnation == 0, jnp.abs(before.best.fitness.value - value), 0)
    gain_is_small = gain <= jnp.fmax(_SLOW_GAIN * (value - episode.to_beat.value), 100 * rounding)
    is_evolving = state.schedule.is_among(SearchKind.EVOLUTION)
    values_are_equal = jnp.all(jnp.abs(values - value) <= 4 * rounding)
    is_slow = jnp.where(is_evolving, values_are_equal, gain_is_small)
    state = state._replace(
        schedule=state.schedule._replace(episode=episode),
        constrained=state.constrained if violation is None else state.constrained | jnp.any(violation > 0),
        slow_batches=jnp.where(is_slow, state.slow_batches + 1, 0),
    )
    return state, rank


def _basis_from_bfgs(bfgs: BfgsState, follows_bfgs: jax.Array, otherwise: jax.Array, context: Context) -> jax.Array:
    """Return the basis of BFGS at the size of its last steps, if MA-ES follows a descent that has learned one."""
    min_length = 10 * jnp.finfo(otherwise.dtype).eps * jnp.max(jnp.abs(bfgs.x) / safe_unit(context))
    basis = bfgs.basis * (jnp.maximum(bfgs.step_length, min_length) / jnp.linalg.norm(bfgs.basis))
    is_discrete = context.discrete if basis.ndim == 1 else context.discrete[:, None]
    return jnp.where(follows_bfgs & bfgs.has_curvature & jnp.isfinite(basis) & ~is_discrete, basis, otherwise)
