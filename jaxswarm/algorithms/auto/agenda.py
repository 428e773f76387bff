"""Which episode of the default method comes next, where it starts, and whether the restarts agree.

Budgets and ages are in batches.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.gaussian.restarts import Episode, beats, further
from jaxswarm.backend.platform import stored
from jaxswarm.components.boundaries import safe_unit
from jaxswarm.core import draws
from jaxswarm.core.checks import Scalar
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, take
from jaxswarm.core.stored_names import stored_as


class Kind(enum.IntEnum):
    """The kinds of episode. The first five take turns by their shares of the budget."""

    DESCENT = 0  # BFGS from anywhere
    LARGE = 1  # a cloud with a growing population, from anywhere
    SMALL = 2  # a narrow cloud from anywhere
    NEAR = 3  # a cloud about the best point
    HOPS = 4  # mutants of the best point
    AXES = 5  # line searches through the best point
    FINISH = 6  # BFGS from the best point
    REFINE = 7  # a cloud there, with the basis that BFGS learned
    EVOLUTION = 8
    SAMPLE = 9  # the first batch
    WAITING = 10  # the same, in a lane that leaves the opening to another


_DELAYS = np.array([0, 0.005, 0.1, 0.1, 0.1])  # of the first five kinds' first turns, in budgets
# By kind: the most that the first step or deviation is along each axis, in units, and how many decades less it may be.
_SIZES = np.array([(0.04, 0), (0.06, 0), (0.025, 1.4), (0.08, 1.4), (0, 0), (0, 0), (0.1, 0), (0.1, 0)])
_FIRST_LARGE = 8  # times the population of the small and the near clouds
_FIRST_LARGE_UNPLANNED = 2  # batches, in a run that may stop long before its budget
_CYCLE = 50_000  # evaluations for each variable. A longer budget has several episodes of differential evolution.
_RAMP = 15_000, 50_000  # evaluations, between which its share rises from nothing
_OPENING = 0.5  # of a cycle, for which differential evolution waits until the opening has converged
_LEARNING = 50  # x dim² evaluations teach a cloud its basis. It waits for those too, unless they are out of reach.
_AFTERWARDS = 0.08  # of that share, for hops and a descent
_SAME_POINT, _SAME_VALUE = 1e-3, 1e-6  # in units, and relative
_LEAST_AGREEMENT = 10  # restarts that end at the best point, beyond half of those that end elsewhere
_HOLDS_FOR, _LEAST_HOLD, _LEAST_CHALLENGES = 50, 0.1, 3  # times as long as it took to find; of the budget; restarts


class Rules(NamedTuple):
    """The settings from which an agenda is made, at one moment of a run."""

    shares: jax.Array  # of the first five kinds
    reward: Scalar
    growth: Scalar
    descends: Any  # a descent is affordable
    stops: Any  # the run may end once its restarts agree
    breadth: jax.Array  # a factor on the opening's sizes
    rows: int


class Plan(NamedTuple):
    """How the budget is cut up."""

    cycle: jax.Array  # a stretch that ends with differential evolution
    left: jax.Array  # until that begins, or the run ends
    evolution: jax.Array  # its length
    evolves: jax.Array  # it begins now


@stored_as("agreed", "disagreed")
class Votes(NamedTuple):
    """How many restarts from anywhere have ended at the run's best, and how many elsewhere."""

    agreed: jax.Array
    disagreed: jax.Array

    @property
    def are_enough(self) -> jax.Array:
        return 2 * self.agreed >= 2 * _LEAST_AGREEMENT + self.disagreed

    def after(self, counts: jax.Array, agrees: jax.Array, gained: jax.Array) -> "Votes":
        """Add an episode, if it `counts`. Where it found a better valley, those that had agreed were wrong."""
        overruled, at_best = jnp.where(gained & ~agrees, self.agreed, 0), agrees | gained
        return Votes(self.agreed - overruled + (counts & at_best), self.disagreed + overruled + (counts & ~at_best))


@stored_as("best", "since")
class Lead(NamedTuple):
    """The point at which the run's best entered its present valley, and the generation in which it did."""

    best: Scored
    since: jax.Array

    def after(self, context: Context) -> "Lead":
        """Return the lead after a batch. It passes only to a point that is elsewhere, and better by over rounding."""
        (x, fitness), held = context.best, self.best.fitness
        passes = beats(fitness, held) & ~_is_near(x, self.best.x, context)
        return select(passes | jnp.isnan(held.value), Lead(context.best, context.generation), self)

    def is_safe(self, votes: Votes, context: Context) -> jax.Array:
        """Return whether it is feasible, and has held against restarts for far longer than it took to find."""
        held = (context.generation // _HOLDS_FOR >= self.since) & (context.progress >= _LEAST_HOLD)
        held &= votes.agreed + votes.disagreed >= _LEAST_CHALLENGES
        return held if context.best.fitness.violation is None else held & (context.best.fitness.violation == 0)


def _is_near(x: jax.Array, other: jax.Array, context: Context) -> jax.Array:
    return jnp.all(jnp.abs(x - other) <= _SAME_POINT * safe_unit(context))


@stored_as("kind", "episode", "size", "incumbent", "account", "holder", "spent", "large", "cycle", "votes")
class Agenda(NamedTuple):
    """The present episode, and the record of those before it."""

    kind: jax.Array
    episode: Episode  # its `best` is at first the point at which it starts
    size: jax.Array  # (dim,) of its first step or deviation, in units
    incumbent: jax.Array  # the run's best point when it began
    account: jax.Array  # the kind that pays for it: its own, or that of the episode which it follows up
    holder: jax.Array  # the account that last improved the run's best
    spent: jax.Array  # (5,) by each account
    large: jax.Array  # `batches_per_update` of the last large episode
    cycle: jax.Array  # that in which differential evolution runs next, from 1
    votes: Votes

    @classmethod
    def begin(cls, context: Context) -> "Agenda":
        """Return the agenda before the first batch."""
        x, kind, none = context.best.x, jnp.int32(Kind.SAMPLE), jnp.int32(0)
        zero, spent = jnp.zeros((), x.dtype), jnp.zeros(len(_DELAYS), x.dtype)
        episode = Episode.begin(zero + 1, context.best, context.best.fitness)
        return cls(kind, episode, 0 * x, x, kind, kind, spent, zero, zero + 1, Votes(none, none))

    def is_among(self, *kinds: Kind) -> jax.Array:
        """Return whether the episode is of one of these kinds."""
        return (np.int32(sum(1 << each for each in kinds)) >> self.kind) & 1 == 1

    @property
    def is_independent(self) -> jax.Array:
        """Whether the episode began anywhere, with no regard to the run's best."""
        return self.is_among(Kind.DESCENT, Kind.LARGE, Kind.SMALL)

    def has_gained(self, context: Context) -> jax.Array:
        """Return whether this episode, and no other beside it, has improved the run's best by more than rounding."""
        own = self.episode.best.fitness
        return self.episode.has_gained(own) & ~Order().better(context.best.fitness, own)

    def agrees(self, context: Context) -> jax.Array:
        """Return whether the episode has reached the point or the value that was best when it began."""
        x, (value, violation) = self.episode.best
        same = _is_near(x, self.incumbent, context)
        same |= jnp.abs(value - self.episode.to_beat.value) <= _SAME_VALUE * jnp.abs(value)
        return same if violation is None else same & (violation == 0)

    def plan(self, share: Scalar, rows: int, context: Context) -> Plan:
        """Cut up the budget, of which differential evolution gets up to this share."""
        now, remaining = (count.astype(self.large.dtype) for count in (context.generation, context.remaining))
        cycles = jnp.ceil((now + remaining + 1) * (rows / _CYCLE / context.box.dim))
        cycle = (now + remaining + 1) / cycles
        length = share * cycle * jnp.clip((cycle * rows - _RAMP[0]) / (_RAMP[1] - _RAMP[0]), 0, 1)
        until = jnp.where((length > 0) & (self.cycle <= cycles), self.cycle * cycle - length - now, np.inf)
        learning = _LEARNING * context.box.dim**2 / rows
        longest = jnp.where(learning <= 2 * cycle, jnp.maximum(learning, _OPENING * cycle), _OPENING * cycle)
        waits = (self.account == Kind.SAMPLE) & (now < longest)
        evolving = self.is_among(Kind.EVOLUTION)
        length = jnp.minimum(length, self.cycle * cycle - now - jnp.where(evolving, cycle - self.episode.age, 0))
        return Plan(cycle, jnp.minimum(until, remaining), (1 - _AFTERWARDS) * length, (until <= 0) & ~waits)

    def following(self, rules: Rules, plan: Plan, key: jax.Array, context: Context) -> "Agenda":
        """Record the episode's end, and return the agenda at the start of the next."""
        accounts, gained = jnp.arange(len(_DELAYS), dtype=jnp.int32), self.has_gained(context)
        holder = jnp.where(gained, self.account, self.holder)
        spent = self.spent + jnp.where(accounts == self.account, self.episode.age, 0).astype(self.spent.dtype)
        moved = self.episode.idle + 1 < self.episode.age  # on a plateau, equal values say nothing
        # A small cloud does not vote, since it gives up at once unless it starts near a good point.
        votes = self.votes.after(moved & self.is_among(Kind.DESCENT, Kind.LARGE), self.agrees(context), gained)

        level = spent / rules.shares + _DELAYS.astype(spent.dtype) * plan.cycle
        level /= jnp.where(accounts == holder, rules.reward, 1)
        turn = jnp.argmin(jnp.where(rules.shares > 0, level, np.inf)).astype(jnp.int32)
        # While all agree, a large cloud among them, descents are the quickest way to be sure.
        confirms = rules.stops & (votes.disagreed == 0) & ~votes.are_enough & (spent[Kind.LARGE] > 0)
        turn = jnp.where(
            confirms & (rules.shares[Kind.DESCENT] > 0) & (votes.agreed > self.votes.agreed), Kind.DESCENT, turn
        )
        evolved = self.is_among(Kind.EVOLUTION)
        hopped = self.is_among(Kind.HOPS) & (gained | (self.account == Kind.EVOLUTION))
        finishes = self.is_among(Kind.SAMPLE, Kind.AXES) | hopped
        follows_up = evolved | finishes | self.is_among(Kind.FINISH) | (gained & self.is_among(Kind.DESCENT))
        follower = jnp.where(evolved, Kind.HOPS, jnp.where(finishes & rules.descends, Kind.FINISH, Kind.REFINE))
        kind = jnp.where(plan.evolves, Kind.EVOLUTION, jnp.where(follows_up, follower, turn)).astype(jnp.int32)
        kind = stored(kind)
        account = jnp.where(follows_up & ~plan.evolves, self.account, kind)
        chosen = self._replace(kind=kind, account=account, holder=holder, spent=spent, votes=votes)
        return chosen._replace(cycle=self.cycle + plan.evolves)._started(rules, plan, key, context)

    def _started(self, rules: Rules, plan: Plan, key: jax.Array, context: Context) -> "Agenda":
        """Draw the start, the size and the population of an episode of this kind."""
        dim, dtype, is_large = context.box.dim, self.large.dtype, self.kind == Kind.LARGE
        fitting = jnp.sqrt(jnp.maximum(plan.left, 0) / (rules.rows * (10 + dim)))
        first = jnp.clip(_FIRST_LARGE * fitting, 1, jnp.where(rules.stops, _FIRST_LARGE_UNPLANNED, np.inf))
        large = jnp.where(is_large, jnp.maximum(jnp.minimum(self.large * rules.growth, 1e6), first), self.large)
        others = jnp.minimum(fitting, jnp.where(rules.stops, large / 2, np.inf))
        population = jnp.floor(jnp.where(is_large, large, jnp.where(self.kind == Kind.REFINE, 1, others)))

        unit = draws.uniform(key, (3, dim + 1), dtype)
        # A large cloud starts at the mean of three random points, since it is too narrow to see the whole box.
        anywhere = context.box.from_unit(jnp.where(is_large, sum(unit) / 3, unit[0])[None, 1:])[0]
        centre = jnp.where(self.is_independent, anywhere, context.best.x)
        start = Scored(centre, context.best.fitness.worst_like())
        start = select(self.is_among(Kind.HOPS, Kind.FINISH), context.best, start)
        most, decades = take(jnp.asarray(_SIZES, dtype), self.kind)
        size = most * 10 ** (-decades * unit[0, 0]) * jnp.where(self.account == Kind.SAMPLE, rules.breadth, 1)
        size *= further(context, self.is_independent, jnp.maximum(large, 1), unit[1, 0])
        size = jnp.maximum(size, jnp.where(context.discrete, jnp.minimum(1 / safe_unit(context), 0.25), 0))
        episode = Episode.begin(population.astype(dtype), start, context.best.fitness)
        return self._replace(episode=episode, size=size, incumbent=context.best.x, large=large)
