"""One descent at a time, for residuals that have no Jacobian and may be costly.

A Jacobian is measured by forward differences, in one batch. Every later call then corrects it by the update of
Broyden, "A Class of Methods for Solving Nonlinear Simultaneous Equations", until its steps fail.
"""

import enum
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.least_squares.marquardt import Descent, Region, P
from jaxswarm.algorithms.least_squares.multistart import Agreement, Attempt, Multistart, draw_start, end_of, region_of
from jaxswarm.components.boundaries import safe_unit
from jaxswarm.core import draws
from jaxswarm.core.fitness import Order, Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select, static, take
from jaxswarm.core.residuals import Residuals
from jaxswarm.core.stored_names import stored_as

_HOPS = P("SHOPS", 0.4)  # the share of starts that are drawn from the best point
_PATIENCE = P("SPAT", 10)  # measured Jacobians
_AGREEING = 3  # descents
_LONGEST_PROBE = P("PROBE", 3e-3)  # of a variable's size
_PROBE_SHARE = P("PS", 0.03)  # of the way that the descent has come since the last probes
_SMALL_SIZE = P("SS", 0.03)  # of a variable's unit
_POOR_GAIN = P("PG", 0.1)
_MISSES = P("MISS", 2)
_SCREEN_SHARE = P("SCR", 0.08)
_TOL = P("TOL", 1e-7)


class Phase(enum.IntEnum):
    """What the batch holds."""

    STARTS = 0  # of which the best begins a descent
    PROBES = 1  # one along each free axis
    STEP = 2


@stored_as("phase", "rows", "descent", "attempt", "residuals", "slopes", "measured", "misses", "independent", "votes")
class SecantState(NamedTuple):
    """The state of `SecantMultistart`."""

    phase: jax.Array
    rows: jax.Array  # that are active
    descent: Descent
    attempt: Attempt
    residuals: jax.Array  # (m,) at the descent's point
    slopes: jax.Array  # (dim, m)
    measured: Scored  # where they were last measured
    misses: jax.Array  # steps in a row that gained little
    is_independent: jax.Array  # (rows,) of each start
    agreement: Agreement


class SecantMultistart(Multistart):
    """Levenberg-Marquardt on a secant Jacobian, from the best of a few starts.

    Args:
        count: of residuals. With 0, the state's arrays of them are empty until a call has shown how many there are.
    """

    count: int = static()

    _residuals: ClassVar[str | None] = "values"

    def default_population(self, dim: int) -> int:
        return dim + 1

    def batch_size(self, dim: int) -> int:
        return max(super().batch_size(dim), dim)

    def active_rows(self, state: SecantState) -> jax.Array:
        return state.rows

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, SecantState]:
        rows, dim = points.shape
        state = SecantState(
            phase=jnp.int32(Phase.STARTS),
            rows=self._starts(rows, context.remaining * rows),
            descent=Descent.starting_at(points[0], _SMALL_SIZE * safe_unit(context)),
            attempt=Attempt.begin(jnp.bool(True), jnp.asarray(_PATIENCE, points.dtype)),
            residuals=jnp.zeros(self.count, points.dtype),
            slopes=jnp.zeros((dim, self.count), points.dtype),
            measured=context.best,
            misses=jnp.int32(0),
            is_independent=jnp.ones(rows, bool),
            agreement=Agreement.begin(context),
        )
        centroid = jnp.mean(points, axis=0)
        return points.at[0].set(centroid), state

    def _starts(self, rows: int, evaluations: jax.Array) -> jax.Array:
        """Return how many starts to choose among, with so many evaluations left."""
        if self.population is not None:
            return jnp.int32(self.population)
        return jnp.clip(_SCREEN_SHARE * evaluations, 2, rows).astype(jnp.int32)

    def update(self, state: SecantState, batch: Scored, key: jax.Array, context: Context) -> tuple[jax.Array, SecantState]:
        region = region_of(context)
        residuals = context.residuals.values
        told = _after_starts(state, batch, residuals, context)
        told = select(state.phase == Phase.PROBES, _after_probes(state, batch, residuals, region, context), told)
        told = select(state.phase == Phase.STEP, _after_step(state, batch, residuals, region), told)

        descent = told.descent.with_model(*self.loss.model(Residuals(told.residuals, told.slopes))).planned(region)
        has_converged = descent.has_ended | (jnp.abs(descent.predicted) < _TOL * descent.value)
        is_fresh = descent.value >= (1 - _TOL) * told.measured.fitness.value
        is_stale = has_converged | (told.misses >= _MISSES)
        phase = jnp.where((state.phase == Phase.STARTS) | (is_stale & ~is_fresh), Phase.PROBES, Phase.STEP)
        is_over = (has_converged & is_fresh & (state.phase != Phase.STARTS)) | jnp.isnan(descent.value)
        is_over |= told.attempt.is_hopeless(descent, context) & (state.phase != Phase.STARTS)
        phase = jnp.where(is_over, Phase.STARTS, phase).astype(jnp.int32)
        ends = jax.tree.map(lambda leaf: leaf[None], (end_of(descent), is_over & told.attempt.is_independent))

        rows = len(batch.x)
        keys = jax.vmap(lambda row: draws.fold_in(key, row))(jnp.arange(rows, dtype=jnp.int32))
        kind = draws.uniform(key, (), batch.x.dtype) < _HOPS
        starts, is_independent = jax.vmap(draw_start, (0, None, None))(keys, context, kind.astype(batch.x.dtype))
        probes = _probes(descent, told.measured.x, region, rows)
        points = jnp.stack([starts, probes, jnp.broadcast_to(descent.trial[None], starts.shape)])
        counts = jnp.stack([self._starts(rows, context.remaining * state.rows), jnp.sum(region.free), 1])
        return points[phase], told._replace(
            phase=phase,
            rows=jnp.maximum(counts[phase], 1).astype(jnp.int32),
            descent=descent,
            is_independent=is_independent,
            agreement=state.agreement.after(*ends, context),
        )

    def _has_converged(self, state: SecantState, context: Context) -> jax.Array:
        return self.stops & state.agreement.is_enough(_AGREEING)


def _after_starts(state: SecantState, batch: Scored, residuals: jax.Array, context: Context) -> SecantState:
    """Begin a descent at the best of the starts."""
    row = Order().argbest(batch.fitness)
    start = take(batch, row)
    descent, _ = Descent.starting_at(start.x, _SMALL_SIZE * safe_unit(context)).judged(start.fitness.value)
    return state._replace(
        descent=descent,
        attempt=Attempt.begin(state.is_independent[row], state.attempt.patience),
        residuals=residuals[row],
        measured=Scored(start.x + np.inf, start.fitness.worst_like()),
    )


def _after_probes(state: SecantState, batch: Scored, residuals: jax.Array, region: Region, context: Context) -> SecantState:
    """Measure the Jacobian. Along an axis whose probe failed, it is zero."""
    descent = state.descent
    rows = jnp.maximum(jnp.cumsum(region.free) - 1, 0)  # of each axis's probe
    lengths = jnp.diagonal(batch.x[rows]) - descent.x
    slopes = (residuals[rows] - state.residuals[None]) / lengths[:, None]
    is_usable = region.free & jnp.isfinite(batch.fitness.value[rows]) & (lengths != 0)
    return state._replace(
        attempt=state.attempt.after(state.measured.fitness.value, descent.value, context),
        slopes=jnp.where(is_usable[:, None], slopes, 0),
        measured=end_of(descent),
        misses=0 * state.misses,
    )


def _after_step(state: SecantState, batch: Scored, residuals: jax.Array, region: Region) -> SecantState:
    """Judge a step, and correct the Jacobian by the least change that would have predicted it."""
    before = state.descent
    value = batch.fitness.value[0]
    descent, has_moved = before._replace(trial=batch.x[0]).judged(value)
    step = batch.x[0] - before.x
    weighted = step / before.sizes(region) ** 2
    surprise = residuals[0] - state.residuals - step @ state.slopes
    corrected = state.slopes + jnp.outer(weighted, surprise) / (weighted @ step)
    is_informative = (value < P("INF", 3) * before.value) & jnp.all(jnp.isfinite(corrected))

    is_poor = ~(before.value - value > _POOR_GAIN * before.predicted)
    is_to_blame = state.measured.fitness.value > before.value  # the Jacobian is, and not the step's length
    damping = jnp.where(~has_moved & is_to_blame, before.damping * P("STALE", 2), descent.damping)
    return state._replace(
        descent=descent._replace(damping=damping),
        residuals=jnp.where(has_moved, residuals[0], state.residuals),
        slopes=jnp.where(is_informative, corrected, state.slopes),
        misses=jnp.where(is_poor, state.misses + 1, 0),
    )


def _probes(descent: Descent, measured: jax.Array, region: Region, rows: int) -> jax.Array:
    """Return a point along each free axis, in the first rows. They are closer as the steps shorten."""
    x = descent.x
    size = descent.sizes(region)
    way = jnp.max(jnp.abs(x - measured) / size)
    length = size * jnp.clip(_PROBE_SHARE * way, 10 * jnp.finfo(x.dtype).eps ** 0.5, _LONGEST_PROBE)
    moved = jnp.where(x + length <= region.box.high, x + length, x - length)
    is_own = region.free[None] & (jnp.cumsum(region.free)[None] - 1 == jnp.arange(rows)[:, None])
    return jnp.where(is_own, moved[None], x[None])
