"""One search after another in one batch: line searches, BFGS, MA-ES, hops and differential evolution."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.algorithms.auto.agenda import Agenda, Kind, Lead, Plan, Rules
from jaxswarm.algorithms.auto.axis_search import AxisSearch, Lines
from jaxswarm.algorithms.auto.quasi_newton import Descent, QuasiNewton
from jaxswarm.algorithms.differential.success_rate import Front, SuccessRate
from jaxswarm.algorithms.gaussian.ma_es import Cloud
from jaxswarm.algorithms.gaussian.restarts import Restarts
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

_UPDATES = 3  # x (10 + dim): a cloud's population shrinks so that this many are still affordable
_HOPELESS = 0.6  # see `Episode.observe`
_MAX_IDLE_UPDATES = 100
_SLOW = 0.005  # of the way to the run's best: a descent that gains less in a sweep will not get there
_HOPS_MAX_IDLE, _HOPS_MAX_AGE = 50, 400  # evaluations for each variable
_SWEEPS_FOR_AXES, _SWEEPS_FOR_DESCENT = 10, 3  # the least that a budget must afford
_FINEST = 1e-11  # the least extent of a cloud in float32, in a run with no budget
_MOST_EVOLUTION = 0.8  # of the budget
_LEAST_PROGRESS = 0.05  # before a run stops of itself
_FEW_VARIABLES, _AMPLE = 12, 2000  # with these evaluations for each, finite differences do all that a gradient would


@stored_as("agenda", "lead", "slow", "breadth", "constrained", "cloud", "mutagen", "descent", "lines", "front")
class RelayState(NamedTuple):
    """The state of `Relay`. That of a search whose turn it is not means nothing."""

    agenda: Agenda
    lead: Lead
    slow: jax.Array  # batches in a row in which a descent or the evolution has hardly moved
    breadth: jax.Array  # the first batch's spread, as a share of a uniform one's
    constrained: jax.Array  # some point has broken a constraint
    cloud: Cloud
    mutagen: Tree
    descent: Descent | None
    lines: Lines | None
    front: Front | None


class Relay(Restarts):
    """`Restarts` with more kinds of episode, which plans by the budget.

    It opens with line searches, a descent and a cloud from the first batch's best point. Then descents, the three
    kinds of cloud and hops take turns by their shares. Differential evolution and more hops have the end of the budget.
    Hops and descents that gain are followed up like the opening. `reward` goes to the kind that holds the best point.

    Args:
        descents: the share of descents from random points. There are none under constraints.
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
    stops: Any = False

    _bulky: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            descents=real_number("descents", self.descents, low=0),
            evolution=real_number("evolution", self.evolution, 0, 1),
        )

    def batch_size(self, dim: int) -> int:
        usual = super().batch_size(dim)
        return dim + 1 if self.population is None and usual <= dim <= usual + 1 else usual  # a sweep in one batch

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, Any]:
        (count, dim), cloud = points.shape, self.motion.init(points, context)
        breadth = jnp.minimum(cloud.basis.ravel()[0] / 0.2, 1)
        newton, axes, evolver = self.quasi_newton, self.axis_search, self.success_rate
        state = RelayState(
            agenda=Agenda.begin(context),
            lead=Lead(context.best, context.generation),
            slow=jnp.int32(0),
            breadth=breadth,
            constrained=jnp.bool(False),
            cloud=cloud,
            mutagen=self.mutagen.init(count, key, context),
            descent=newton.begin(points[0], breadth, dim <= self.motion.full_up_to) if newton else None,
            lines=axes.init(count, points[0]) if axes else None,
            front=evolver.init(count, context) if evolver else None,
        )
        if self.initializer is INITIALIZERS["uniform"]:  # the middle of a few points is the safest start for a descent
            points = points.at[-1].set(jnp.sum(points[-10:] / len(points[-10:]), axis=0))
        return points, state

    def update(self, state: Any, batch: Scored, key: jax.Array, context: Context) -> tuple[jax.Array, Any]:
        (count, dim), points = batch.x.shape, batch.x
        if (axes := self.axis_search) is not None:  # it comes first, since it alone can tell when it is over
            opens = (state.agenda.kind == Kind.SAMPLE) & _affords(_SWEEPS_FOR_AXES, count, context)
            kind = jnp.where(opens, Kind.AXES, state.agenda.kind)
            points, lines = when(
                kind == Kind.AXES, lambda own: axes.step(own[1], batch, key, context), (points, state.lines)
            )
            state = state._replace(agenda=state.agenda._replace(kind=kind), lines=lines)

        share = jnp.minimum(self.evolution * max(dim / 10, 0.6) ** 0.6, _MOST_EVOLUTION)
        plan = state.agenda.plan(0.0 if self.success_rate is None else share, count, context)
        state, rank = _observed(state._replace(lead=state.lead.after(context)), batch)
        ended, rules = state.agenda, self._rules(state, count, context)

        def hand_over(own: Tree) -> Tree:
            return own[0], select(own[0], own[1].following(rules, plan, draws.fold_in(key, 0), context), own[1])

        over = self._is_over(state, batch, plan, context)
        begins, agenda = when(over, hand_over, (over, ended))
        state = state._replace(agenda=self._resized(agenda, state, plan), slow=jnp.where(begins, 0, state.slow))
        return self._proposed(points, state, batch, rank, _Turn(begins, ended, plan), key, context)

    def _proposed(
        self,
        points: jax.Array,
        state: RelayState,
        batch: Scored,
        rank: jax.Array,
        turn: "_Turn",
        key: jax.Array,
        context: Context,
    ) -> tuple[jax.Array, RelayState]:
        """Have the search whose turn it is learn from the batch, or begin, and put its points in place of these."""
        agenda, episode, count = state.agenda, state.agenda.episode, len(points)

        def sample(cloud: Cloud) -> tuple[jax.Array, Cloud]:
            fresh = self.motion.cloud(episode.best.x, agenda.size, count, context)
            if state.descent is not None:
                follows = turn.before.is_among(Kind.DESCENT, Kind.FINISH) & agenda.is_among(Kind.REFINE)
                fresh = fresh._replace(basis=_inherited(state.descent, follows, fresh.basis, context))
            learned = self.motion.learn(cloud, rank, episode.batches_per_update, context)
            return self.motion.draw(select(turn.begins, fresh, learned), key, context)

        def hop(memory: Tree) -> tuple[jax.Array, Tree]:
            hops, moved = self.mutagen.mutate(memory, episode.best.x, count, draws.fold_in(key, 1), context)
            return hops, select(agenda.is_among(Kind.HOPS), moved, memory)

        def descend(descent: Descent, newton: Any = self.quasi_newton) -> tuple[jax.Array, Descent]:
            fresh = newton.begin(episode.best.x, jnp.linalg.norm(agenda.size), descent.basis.ndim == 2)
            descent = select(turn.begins, fresh, newton.learn(descent, batch, context))
            return newton.probes(descent, count, context), descent

        def evolve(front: Front, evolver: Any = self.success_rate) -> tuple[jax.Array, Front]:
            members, inner = episode.batches_per_update * count, context._replace(order=Order(episode.tolerance))
            front = evolver.learn(front, batch, members, turn.begins, inner.order)
            return evolver.trials(front, members, _progress(agenda, turn.plan), key, inner)

        searches: dict[str, Any] = {"cloud": (sample, Kind.LARGE, Kind.SMALL, Kind.NEAR, Kind.REFINE)}
        searches |= {"mutagen": (hop, Kind.HOPS)}
        searches |= {} if state.descent is None else {"descent": (descend, Kind.DESCENT, Kind.FINISH)}
        searches |= {} if state.front is None else {"front": (evolve, Kind.EVOLUTION)}
        stepped = {}
        for name, (search, *kinds) in searches.items():
            points, stepped[name] = _if_its_turn(agenda.is_among(*kinds), search, points, getattr(state, name))
        return points, state._replace(**stepped)

    def _rules(self, state: RelayState, count: int, context: Context) -> Rules:
        descends = self.quasi_newton is not None and _affords(_SWEEPS_FOR_DESCENT, count, context)
        smooth = 1 - jnp.mean(context.discrete, dtype=state.breadth.dtype)
        descents = jnp.where(descends & ~state.constrained, self.descents * smooth, 0)
        shares = jnp.stack([descents, self.large, self.small, self.near, self.hops]).astype(smooth.dtype)
        return Rules(shares, self.reward, self.growth, descends, self.stops, state.breadth, count)

    def _is_over(self, state: RelayState, batch: Scored, plan: Plan, context: Context) -> jax.Array:
        """Return whether the episode has ended by the rules of its kind, or is only retracing the run's best."""
        (count, dim), agenda, episode = batch.x.shape, state.agenda, state.agenda.episode
        population, trails = episode.batches_per_update, episode.best.fitness.value > episode.to_beat.value
        over = episode.idle > _MAX_IDLE_UPDATES * population + 30 * dim / count
        over |= episode.settled > population / 2 + 3 + dim / 2
        # With no budget to fill, a cloud is not followed into the digits that only a point near zero has.
        least = min(float(jnp.finfo(batch.x.dtype).eps), _FINEST) * jnp.minimum(context.unit, 1)
        over |= (
            self.stops & (episode.age > 1) & jnp.all((jnp.abs(batch.x[0] - batch.x[-1]) <= least) & ~context.discrete)
        )

        ends = {Kind.HOPS: (episode.idle > _HOPS_MAX_IDLE * dim / count) | (episode.age > _HOPS_MAX_AGE * dim / count)}
        ends[Kind.EVOLUTION] = (episode.age >= plan.evolution) | (state.slow > 2 * population + 10)
        if state.lines is not None:
            ends[Kind.AXES] = state.lines.over
        if state.descent is not None:
            stalled = state.slow >= jnp.where(trails, 3, 7) * QuasiNewton.sweep(count, dim)
            ends[Kind.DESCENT] = ends[Kind.FINISH] = stalled | (state.descent.radius == 0)
        for kind, ended in ends.items():
            over = jnp.where(agenda.kind == kind, ended, over)
        retraces = (
            agenda.is_independent & trails & agenda.agrees(context) & (agenda.votes.agreed >= agenda.votes.disagreed)
        )
        return over | agenda.is_among(Kind.SAMPLE, Kind.WAITING) | plan.evolves | (self.stops & retraces)

    def _resized(self, agenda: Agenda, state: RelayState, plan: Plan) -> Agenda:
        """Shrink the episode's population towards the end of its budget, so that it still converges."""
        (count, dim), episode = state.cloud.draws.shape, agenda.episode
        population = jnp.maximum(jnp.minimum(episode.batches_per_update, plan.left / (_UPDATES * (10 + dim))), 1)
        if self.success_rate is not None and state.front is not None:
            members = self.success_rate.population(state.front, plan.evolution * count, _progress(agenda, plan))
            population = jnp.where(agenda.is_among(Kind.EVOLUTION), members / count, population)
        return agenda._replace(episode=episode._replace(batches_per_update=population.astype(plan.left.dtype)))

    def _has_converged(self, state: RelayState, context: Context) -> jax.Array:
        votes = state.agenda.votes
        return self._may_stop(state, context) & (votes.are_enough | state.lead.is_safe(votes, context))

    def _may_stop(self, state: RelayState, context: Context) -> jax.Array:
        """Return whether the run has gone far enough to stop, and is not in the middle of a gain."""
        busy = state.agenda.is_among(Kind.FINISH, Kind.REFINE) | state.agenda.has_gained(context)
        return self.stops & (context.progress >= _LEAST_PROGRESS) & ~busy

    def _needs_polish(self, dim: int, evaluations: int) -> bool:
        return self.quasi_newton is None or dim > _FEW_VARIABLES or evaluations < _AMPLE * dim


class _Turn(NamedTuple):
    """Where a step stands on the agenda."""

    begins: jax.Array  # the episode begins with it
    before: Agenda
    plan: Plan


def _affords(sweeps: int, count: int, context: Context) -> jax.Array:
    return context.remaining >= sweeps * QuasiNewton.sweep(count, context.box.dim)


def _progress(agenda: Agenda, plan: Plan) -> jax.Array:
    """Return how far an episode of differential evolution has come, from 0 to 1."""
    return agenda.episode.age.astype(plan.evolution.dtype) / plan.evolution


def _if_its_turn(turn: jax.Array, search: Any, points: jax.Array, memory: Tree) -> tuple[jax.Array, Tree]:
    """Take a step of a search. Out of turn its points are dropped, and its memory may change or not."""

    def step(own: Tree) -> Tree:
        proposed, memory = search(own[1])
        return jnp.where(turn, proposed, own[0]), memory

    return when(turn, step, (points, memory))


def _observed(state: RelayState, batch: Scored) -> tuple[RelayState, jax.Array]:
    """Return the state with a batch counted, and the batch's ranks."""
    before, (values, violation) = state.agenda.episode, batch.fitness
    episode, rank = before.observe(batch, _HOPELESS)
    value = episode.best.fitness.value
    rounding = jnp.finfo(value.dtype).eps * jnp.abs(value)
    gain = jnp.where(episode.idle == 0, jnp.abs(before.best.fitness.value - value), 0)
    slow = gain <= jnp.fmax(_SLOW * (value - episode.to_beat.value), 100 * rounding)
    slow = jnp.where(state.agenda.is_among(Kind.EVOLUTION), jnp.all(jnp.abs(values - value) <= 4 * rounding), slow)
    constrained = state.constrained if violation is None else state.constrained | jnp.any(violation > 0)
    agenda = state.agenda._replace(episode=episode)
    return state._replace(agenda=agenda, slow=jnp.where(slow, state.slow + 1, 0), constrained=constrained), rank


def _inherited(descent: Descent, follows: jax.Array, otherwise: jax.Array, context: Context) -> jax.Array:
    """Return a descent's basis at the size of its last steps, if the cloud `follows` one that has learned any."""
    least = 10 * jnp.finfo(otherwise.dtype).eps * jnp.max(jnp.abs(descent.x) / safe_unit(context))
    basis = descent.basis * (jnp.maximum(descent.stride, least) / jnp.linalg.norm(descent.basis))
    held = context.discrete if basis.ndim == 1 else context.discrete[:, None]
    return jnp.where(follows & descent.curved & jnp.isfinite(basis) & ~held, basis, otherwise)
