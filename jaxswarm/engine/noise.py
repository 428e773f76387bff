"""The answer of a noisy run: the point that fresh evaluations support, with their mean and its standard error.

The luckiest point is rarely the best, and its value always flatters it. So now and then, and at the end, the search
pauses for a *check*. A few candidates race on fresh evaluations, and the winner is then measured on others, which
played no part in choosing it. The method sees none of this: to it the best point is still the luckiest.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.core import draws
from jaxswarm.core.box import Frame
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, static, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.engine.incumbents import BestPoint, Incumbent
from jaxswarm.engine.rules import Limits, Tally, with_margin
from jaxswarm.engine.window import Window
from jaxswarm.types import Array

# In standard errors, for the luckiest point, the last answer, the last batch's best, and the three moving means.
_HANDICAPS = (3.5, 2.0, 3.5, 2.5, 1.0, 0.0)
_CANDIDATES = len(_HANDICAPS)
_LAST_SHARE = 0.06  # of the budget, for the last check
_MOST_LAST_SHARE = 0.2  # which a small budget gives
_SHARE = 0.012  # of the evaluations so far, for each earlier check
_LEAST = 24  # evaluations, for each of those
_FIRST_BATCHES = 20  # before the first check
_FIRST_EVALUATIONS = 300  # the same
_SPACING = 1.5  # a check is due each time that the evaluations grow by this factor
_BATCH_MEANS = 1  # a place in the sample that is free once the race is over
_SHARED_RATIO = 5  # of the variance between batches to that within them, which independent rows seldom reach
_STUDENT_WIDENING = {1: 6.98, 2: 2.26, 3: 1.65, 5: 1.32, 10: 1.14, 30: 1.04}  # by the degrees of freedom

LEAST_LAST_CHECK = 60
"""The evaluations of the last check, where the budget has them."""

MEASURED_SHARE = 0.4
"""The share of a check that measures its winner."""


@stored_as("size", "mean", "squares", "violation")
class Sample(NamedTuple):
    """The count, the mean and the sum of squared deviations of each candidate's values, and its violation."""

    size: jax.Array
    mean: jax.Array
    squares: jax.Array
    violation: jax.Array


@stored_as(
    "luckiest", "stall", "leader", "means", "searched", "candidates", "sample", "left", "measured", "rows", "turn",
    "rounds", "checked", "last", "stderr",
)  # fmt: skip
class Evidence(NamedTuple):
    """The memory of `Estimate`."""

    luckiest: Scored
    stall: jax.Array  # the search's batches since that improved
    leader: jax.Array  # (dim,) the best point of its last batch
    means: jax.Array  # (3, dim) of the better halves of its batches, over a short, a middling and a long time
    searched: jax.Array  # its batches so far
    candidates: jax.Array  # (_CANDIDATES, dim). Once the race is over, the winner is the first.
    sample: Sample
    left: jax.Array  # the batches that remain of a check, or 0 during the search
    measured: jax.Array  # how many of its last batches measure the winner
    rows: jax.Array  # the active rows of each of its batches
    turn: jax.Array  # the rows of the race so far
    rounds: jax.Array  # the whole rounds of the candidates that it has room for
    checked: jax.Array  # the evaluations when the last check began
    last: jax.Array  # that was the one at the end of the budget
    stderr: jax.Array  # of the answer's value, or NaN while the answer is only the luckiest point


class Estimate(Incumbent):
    """Answers with the winner of the last check. Until the first, it has only the luckiest point."""

    is_told: bool = static(default=False)  # the caller evaluates, and may give all the rows of a batch the same luck
    is_centred: bool = static(default=False)  # the method's batches lie about its best guess, so no half is better

    def init(self, nothing: Scored) -> Evidence:
        x = nothing.x
        zero = jnp.int32(0)
        real = jnp.zeros((), nothing.x.dtype)
        means, candidates = (jnp.tile(x[None], (count, 1)) for count in (3, _CANDIDATES))
        check = candidates, _empty(x.dtype), zero, zero, zero, zero, zero, real, zero > 0
        return Evidence(nothing, zero, x, means, zero, *check, real + np.nan)

    def update(self, best: Scored, memory: Evidence, batch: Scored, first: Array) -> tuple[Scored, Evidence, jax.Array]:
        searching = memory.left == 0
        (checked, answer, answers) = _after_check(memory, batch, self)
        memory = select(searching, _after_search(memory, batch, first, self.is_centred), checked)
        unchecked = searching & (memory.checked == 0)
        new = select(unchecked, memory.luckiest, select(~searching & answers, answer, best))
        return new, memory, Order().better(new.fitness, best.fitness)

    def stderr(self, memory: Evidence) -> jax.Array:
        return memory.stderr

    def pauses(self, memory: Evidence) -> jax.Array:
        return memory.left > 0

    def followed(self, window: Window, tally: Tally, frame: Frame) -> Window:
        return window.following(tally.memory.means[0], frame)

    def shown(self, memory: Evidence, batch: jax.Array) -> jax.Array:
        return jnp.where(memory.left > 0, take(memory.candidates, _owners(memory, len(batch))), batch)

    def shared_keys(self, memory: Evidence, fresh: jax.Array, run_key: jax.Array) -> jax.Array:
        """In a race, each round of the candidates has one key. The winner is measured on fresh ones."""
        rounds = ((memory.turn + jnp.arange(len(fresh))) // _CANDIDATES).astype(jnp.uint32)
        race_key = draws.seed_words(draws.fold_in(draws.fold_in(run_key, -2), memory.searched))
        racing = jnp.stack(draws.threefry(race_key, rounds, np.uint32(0)), axis=1)
        searching = super().shared_keys(memory, fresh, run_key)
        return jnp.where(memory.left == 0, searching, jnp.where(memory.left > memory.measured, racing, fresh))

    def judged(self, tally: Tally) -> Tally:
        """A target must be met by two standard errors, and patience runs out only at the end of a check."""
        memory = tally.memory
        fresh = (memory.left == 0) & (memory.sample.size[0] > 0)
        best = tally.best._replace(fitness=with_margin(tally.best.fitness, memory.stderr))
        return tally._replace(best=best, stall=jnp.where(fresh, memory.stall, 0))

    def planned(self, tally: Tally, context: Context, rows: Array | int, limits: Limits) -> tuple[Tally, Context]:
        """Begin a check if one is due. The method's run is the search alone, which ends where the last check begins."""
        memory = tally.memory
        dtype = tally.best.x.dtype
        spent = tally.nfev.astype(dtype)
        remaining = context.remaining.astype(dtype)
        total = spent + remaining * rows
        last_length = jnp.ceil(jnp.clip(LEAST_LAST_CHECK, _LAST_SHARE * total, _MOST_LAST_SHARE * total) / rows)
        length = jnp.maximum(jnp.ceil(jnp.maximum(_SHARE * spent, _LEAST) / rows), 2)

        within_budget = context.progress < 1
        idle = memory.left == 0
        ends = idle & ~memory.last & within_budget & (remaining <= last_length)
        due = (spent >= jnp.maximum(_SPACING * memory.checked, _FIRST_EVALUATIONS)) & (
            memory.searched >= _FIRST_BATCHES
        )
        due &= (remaining > 2 * last_length + length) | ~within_budget
        if limits.patience is not None:
            due |= (limits.patience > 0) & (memory.stall == limits.patience) & (memory.sample.size[0] == 0)
        length = jnp.maximum(
            jnp.where(ends, remaining, jnp.where(within_budget, jnp.minimum(length, remaining), length)), 1
        )
        candidates = jnp.vstack([memory.luckiest.x, tally.best.x, memory.leader, memory.means])
        begun = memory._replace(
            candidates=candidates,
            sample=_empty(dtype),
            left=length.astype(jnp.int32),
            measured=(length - jnp.floor((1 - MEASURED_SHARE) * length)).astype(jnp.int32),
            rows=jnp.asarray(rows, jnp.int32),
            turn=0 * memory.turn,
            rounds=(jnp.floor((1 - MEASURED_SHARE) * length) * rows // _CANDIDATES).astype(jnp.int32),
            checked=spent,
            last=memory.last | ends,
        )
        # A last batch that is cut to meet the budget measures too.
        going_on = memory._replace(left=jnp.where(idle & memory.last & within_budget, 1, memory.left))
        context = context._replace(
            best=memory.luckiest,
            generation=jnp.maximum(memory.searched - 1, 0).astype(context.generation.dtype),
            progress=jnp.minimum(context.progress / jnp.maximum(1 - last_length * rows / total, 0.5), 1),
            stall=memory.stall.astype(context.stall.dtype),
            remaining=jnp.maximum(context.remaining - last_length.astype(context.remaining.dtype), 0),
        )
        return tally._replace(memory=select(ends | (idle & due), begun, going_on)), context


def _empty(dtype: np.dtype) -> Sample:
    return Sample(*jnp.zeros((4, _CANDIDATES), dtype))


def _owners(memory: Evidence, count: int) -> jax.Array:
    """Return the candidate that each row of a check's batch evaluates."""
    return jnp.where(memory.left > memory.measured, (memory.turn + jnp.arange(count)) % _CANDIDATES, 0)


def _after_search(memory: Evidence, batch: Scored, first: Array, is_centred: bool) -> Evidence:
    """Take in a batch of the search."""
    luckiest, _, improved = BestPoint().update(memory.luckiest, None, batch, first)
    rank = Order().rank(batch.fitness)
    known = jnp.sum(~jnp.isnan(batch.fitness.value))
    weights = (rank < known if is_centred else jnp.maximum((known + 1) // 2 - rank, 0)).astype(batch.x.dtype)
    leader = Order().best(batch).x
    searched = memory.searched + 1
    centre = leader + (weights / jnp.maximum(jnp.sum(weights), 1)) @ (batch.x - leader[None])
    age = searched.astype(batch.x.dtype)
    power = 10 if is_centred else 5  # of the age, in the slowest mean's weights. A centred search settles late.
    rates = jnp.minimum(jnp.stack([jnp.maximum(0.25, 1 / age), 30 / (age + 29), power / (age + (power - 1))]), 1)
    means = memory.means + jnp.where(known > 0, rates, 0)[:, None] * (centre[None] - memory.means)
    stall = jnp.where(improved | first, 0, memory.stall + 1)
    return memory._replace(
        luckiest=luckiest, stall=stall, leader=leader, means=means, searched=searched, sample=_empty(leader.dtype)
    )


def _after_check(memory: Evidence, batch: Scored, estimate: Estimate) -> tuple[Evidence, Scored, jax.Array]:
    """Take in a batch of a check. Return the memory, the winner so far, and whether it is now the answer."""
    (values, violations) = batch.fitness
    old = memory.sample
    own = (_owners(memory, len(values))[None] == jnp.arange(_CANDIDATES)[:, None]) & ~jnp.isnan(values)[None]
    # Under shared keys, a last round that only some candidates get would be their own luck.
    in_round = (memory.turn + jnp.arange(len(values))) // _CANDIDATES < jnp.maximum(memory.rounds, 1)
    own &= (in_round | (memory.left <= memory.measured))[None]
    added = jnp.sum(own, axis=1, dtype=values.dtype)
    count = old.size + added
    mean = jnp.sum(jnp.where(own, values[None], 0), axis=1) / jnp.maximum(added, 1)
    gap = mean - old.mean
    share = added / jnp.maximum(count, 1)
    squares = jnp.sum(jnp.where(own, (values[None] - mean[:, None]) ** 2, 0), axis=1) + gap**2 * old.size * share
    violation = old.violation
    if violations is not None:
        violation = jnp.maximum(violation, jnp.max(jnp.where(own, violations[None], 0), axis=1))
    sample = Sample(
        count, jnp.where(jnp.isinf(old.mean), old.mean, old.mean + gap * share), old.squares + squares, violation
    )
    fitness = Fitness(jnp.where(count > 0, sample.mean, np.nan), None if violations is None else violation)

    left = memory.left - 1
    race_ends = memory.left - 1 == memory.measured
    # A candidate that rests on less evidence must win by more. Noise that all share says nothing of how much.
    pooled = jnp.mean(sample.squares, where=jnp.isfinite(sample.squares))
    if estimate.is_centred:  # such a search may be wide at the end, and its far points' noise says nothing of the best
        pooled = jnp.minimum(pooled, jnp.sort(sample.squares)[_CANDIDATES // 2 - 1])
    variance = pooled / jnp.maximum(jnp.max(count) - 1, 1)
    handicap = (
        0
        if estimate.shares_keys
        else jnp.nan_to_num(jnp.sqrt(variance / jnp.maximum(count, 1)), posinf=0) * jnp.array(_HANDICAPS, count.dtype)
    )
    first = Order().argbest(fitness._replace(value=fitness.value + handicap))
    winner = take(memory.candidates, jnp.where(race_ends, first, 0))
    # A winner that gave nothing but NaN leaves the last answer standing.
    answers = (left == 0) & (count[0] > 0)
    stderr = jnp.sqrt(sample.squares[0] / (count[0] * (count[0] - 1)))
    if estimate.is_told:
        sample = select((left < memory.measured) & (added[0] > 0), _with_batch_mean(sample, mean[0]), sample)
        stderr = _allowing_for_shared_luck(stderr, sample)
    memory = memory._replace(
        candidates=memory.candidates.at[0].set(winner),
        sample=select(race_ends, _empty(values.dtype), sample),
        left=left,
        turn=memory.turn + memory.rows,
        stderr=jnp.where(answers, stderr, memory.stderr),
    )
    return memory, Scored(winner, take(fitness, 0)), answers


def _with_batch_mean(sample: Sample, mean: jax.Array) -> Sample:
    """Add the mean of a batch that measured the winner to the sample of such means."""
    old = take(sample, _BATCH_MEANS)
    size = old.size + 1
    gap = mean - old.mean
    new = Sample(size, old.mean + gap / size, old.squares + gap**2 * old.size / size, old.violation)
    return jax.tree.map(lambda column, value: column.at[_BATCH_MEANS].set(value), sample, new)


def _allowing_for_shared_luck(stderr: jax.Array, sample: Sample) -> jax.Array:
    """Return the winner's standard error, given that for independent rows.

    Where the batches differ by more than their rows explain, each batch counts as one draw. There are few, so the
    error is widened until two of it span Student's interval. One batch of equal values gives none.
    """
    batches = take(sample, _BATCH_MEANS)
    degrees = batches.size - 1
    of_means = batches.squares / (batches.size * degrees)
    rows = sample.size[0]
    within = sample.squares[0] - batches.squares * rows / batches.size
    is_shared = of_means > _SHARED_RATIO * within / ((rows - batches.size) * rows)
    widening = jnp.interp(degrees, *np.array(list(_STUDENT_WIDENING.items()), stderr.dtype).T)
    is_one_draw = (degrees == 0) & (stderr <= 4 * jnp.finfo(stderr.dtype).eps * jnp.abs(batches.mean))
    return jnp.where(is_one_draw, np.nan, jnp.where(is_shared, widening * jnp.sqrt(of_means), stderr))
