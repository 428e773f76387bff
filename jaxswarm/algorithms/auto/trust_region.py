"""A trust-region search on a quadratic model, for budgets that are too small to learn from ranks or from slopes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.auto.search import Search, SearchKind, Task, feasible_values
from jaxswarm.algorithms.gaussian.restarts import Episode
from jaxswarm.components.boundaries import safe_unit
from jaxswarm.core import draws
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select
from jaxswarm.core.stored_names import stored_as
from jaxswarm.local.quadratic_model import Quadratic

_MEMORY = 10  # x (dim + 1) points
_REACH = 2.2  # the model's unit of length, over the last batch's distance from the best point
_FIRST_RADIUS = 0.7  # in lengths of a first step of `Task.basis`
_LONG_STEP = 2.2  # the second row's step, over the model's
_GROWTH = 2.5  # the radius after either step has gained, over its length
_KEPT = 0.6  # the least share of the radius that is then kept
_SHRINKAGE = 0.44  # the radius after both have failed, over the step's length
_SPREAD = 0.9  # the other rows' distance from the first, over the step's length
_MIN_SPREAD = 0.04  # of the radius
_LEARNING_RATE = 1.1  # the power of the model's curvatures by which the basis is rescaled
_MAX_CONDITION = 3.8  # of those curvatures, for one batch
_PATIENCE = 1.5  # x (dim + 1)^2 evaluations, in which the radius must shrink by `_CONVERGENCE`
_CONVERGENCE = 0.3


@stored_as("points", "values", "basis", "radius", "length", "milestone", "waited")
class TrustRegionState(NamedTuple):
    """The state of `TrustRegion`. Lengths are in the basis."""

    points: jax.Array  # (memory, dim) the latest evaluations, the newest first
    values: jax.Array  # (memory,) NaN where there is none
    basis: jax.Array  # (dim, dim) of determinant 1, in which the objective is about round
    radius: jax.Array
    step_length: jax.Array
    milestone: jax.Array  # the radius when it had last shrunk by `_CONVERGENCE`
    waited: jax.Array  # evaluations since then


class TrustRegion(Search):
    """Steps to the minimum of a quadratic that is fitted to the latest points, within a trust region.

    The first row is the model's step, and the second a longer one. The others lie about the first in orthogonal
    directions, as far from it as the step is long, so that the model sees past ripples. The basis follows the model's
    Hessian. In a curved valley the region stops shrinking, and the search then makes way for BFGS.
    """

    kinds = (SearchKind.MODEL,)

    def init(self, points: jax.Array, basis: jax.Array, key: jax.Array, context: Context) -> TrustRegionState:
        dim = points.shape[1]
        memory = max(_MEMORY * (dim + 1), 2 * len(points))
        radius = _FIRST_RADIUS * jnp.linalg.norm(basis)
        return TrustRegionState(
            points=jnp.zeros((memory, dim), points.dtype),
            values=jnp.full(memory, np.nan, points.dtype),
            basis=jnp.eye(dim, dtype=points.dtype),
            radius=radius,
            step_length=radius,
            milestone=radius,
            waited=jnp.int32(0),
        )

    def is_over(self, state: TrustRegionState, batch: Scored, episode: Episode, context: Context) -> jax.Array:
        is_slow = state.waited > _PATIENCE * (context.box.dim + 1) ** 2
        has_converged = ~(state.step_length > jnp.finfo(batch.x.dtype).eps ** 0.6)
        return is_slow | has_converged

    def step(
        self, state: TrustRegionState, batch: Scored, task: Task, key: jax.Array, context: Context
    ) -> tuple[jax.Array, TrustRegionState]:
        batch_size, dim = batch.x.shape
        centre, (least, _) = task.episode.best
        unit = safe_unit(context)[None]
        began_at = jnp.arange(len(state.values)) == jnp.where(task.begins, 0, -1)
        state = state._replace(
            points=select(began_at, centre[None], state.points), values=jnp.where(began_at, least, state.values)
        )
        points = jnp.concatenate([batch.x, state.points[:-batch_size]])
        values = jnp.concatenate([feasible_values(batch), state.values[:-batch_size]])

        gained = values[:2] < jnp.min(state.values, where=~jnp.isnan(state.values), initial=np.inf)
        grown = _GROWTH * state.step_length * jnp.where(values[1] < values[0], _LONG_STEP, 1)
        radius = jnp.where(gained.any(), jnp.maximum(grown, _KEPT * state.radius), _SHRINKAGE * state.step_length)
        radius = jnp.where(task.begins, state.radius, radius)

        offsets = jnp.linalg.solve(state.basis, ((points - centre[None]) / unit).T).T
        reach = _REACH * jnp.sqrt(jnp.sum(offsets[:batch_size] ** 2) / batch_size)
        changes = values - least
        height = jnp.mean(changes[:batch_size], where=jnp.isfinite(changes[:batch_size]))
        model = Quadratic.fit(offsets / reach, changes / height)
        step = reach * state.basis @ model.axes @ model.best_step(radius / reach)[0]
        trial = context.box.clip(centre[None] + unit * jnp.nan_to_num(step)[None])

        stiffness = jnp.abs(model.curvatures)
        log_stiffness = jnp.log(jnp.fmax(stiffness / jnp.max(stiffness), 1 / _MAX_CONDITION))
        basis = state.basis @ model.axes * jnp.exp(_LEARNING_RATE / 2 * (log_stiffness.mean() - log_stiffness))[None]
        step_length = jnp.linalg.norm(jnp.linalg.solve(basis, ((trial - centre[None]) / unit)[0]))
        spread = _SPREAD * jnp.maximum(step_length, _MIN_SPREAD * radius)
        around = trial + spread * unit * (_directions(key, batch_size - 2, centre) @ basis.T)

        has_shrunk = radius < _CONVERGENCE * state.milestone
        milestone = jnp.where(has_shrunk, radius, state.milestone)
        waited = jnp.where(has_shrunk, 0, state.waited + batch_size)
        proposed = jnp.concatenate([trial, centre[None] + _LONG_STEP * (trial - centre[None]), around])
        return proposed, TrustRegionState(points, values, basis, radius, step_length, milestone, waited)

    def kept(self, is_running: jax.Array, stepped: TrustRegionState, before: TrustRegionState) -> TrustRegionState:
        return select(is_running, stepped, before)

    def learned_basis(self, state: TrustRegionState, context: Context) -> jax.Array:
        return state.basis * jnp.maximum(state.step_length, _MIN_SPREAD * state.radius) / np.sqrt(len(state.basis))


def _directions(key: jax.Array, count: int, like: jax.Array) -> jax.Array:
    """Return random unit vectors: orthogonal ones, then their negatives, and then those again at growing lengths."""
    dim = len(like)
    normal = draws.normal(key, (dim, dim), like.dtype)
    identity = jnp.eye(dim, dtype=like.dtype)
    rotation = 2 * jnp.linalg.inv(identity + (normal - normal.T) / np.sqrt(dim)) - identity  # Cayley's transform
    rotation *= jnp.where(jnp.diagonal(normal) > 0, 1, -1)[:, None]
    laps = np.arange(count) // dim
    factors = (-1.0) ** laps * (1 + laps // 2 / 4)
    return rotation[np.arange(count) % dim] * factors[:, None].astype(like.dtype)
