"""Descents side by side, each of which gets the Jacobian at every point."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.algorithms.least_squares.marquardt import Descent, Quadratic
from jaxswarm.algorithms.least_squares.multistart import Agreement, Attempt, Multistart, draw_start, region_of, row_keys
from jaxswarm.components.boundaries import safe_unit
from jaxswarm.core import draws
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import select
from jaxswarm.core.residuals import Residuals
from jaxswarm.core.stored_names import stored_as

_LANES = 4
_HOPS = 0.5  # the share of starts that are drawn from the best point
_LEAST_PATIENCE = 8  # steps
_MOST_PATIENCE = 300  # steps
_SIZE_DECADES = 6  # below the unit, over which a descent's least size is drawn
_AGREEING = 32  # descents


@stored_as("descents", "attempts", "agreement")
class LanesState(NamedTuple):
    """The state of `JacobianMultistart`. The first two have a leading axis of lanes."""

    descents: Descent
    attempts: Attempt
    agreement: Agreement


class JacobianMultistart(Multistart):
    """Levenberg-Marquardt in each row of the batch. A descent that has ended makes way for another."""

    _residuals: ClassVar[str | None] = "jacobian"

    def default_population(self, dim: int) -> int:
        return _LANES

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, LanesState]:
        descents, attempts = jax.vmap(_begin, (0, None, 0, None))(
            points, jnp.bool(True), row_keys(key, len(points)), context
        )
        return points, LanesState(descents, attempts, Agreement.begin(context))

    def update(
        self, state: LanesState, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, LanesState]:
        step = jax.vmap(self._step, (0, 0, 0, 0, None))
        descents, attempts, is_over = step(state.descents, state.attempts, batch, context.residuals, context)
        agreement = state.agreement.after(descents.best, is_over & attempts.is_independent, context)

        def restart(key: jax.Array) -> tuple[Descent, Attempt]:
            return _begin(*draw_start(key, context, _HOPS), key, context)

        descents, attempts = select(is_over, jax.vmap(restart)(row_keys(key, len(batch.x))), (descents, attempts))
        return descents.trial, LanesState(descents, attempts, agreement)

    def _step(
        self, descent: Descent, attempt: Attempt, trial: Scored, residuals: Residuals, context: Context
    ) -> tuple[Descent, Attempt, jax.Array]:
        """Advance one lane, and tell whether its descent is over."""
        model = Quadratic(trial.x, *self.loss.model(residuals))
        judged = descent.after(trial.fitness.value, model, region_of(context))
        attempt = attempt.after(descent.value, judged.value, context)
        return judged, attempt, judged.has_ended | attempt.is_hopeless(judged.best, context)

    def _has_converged(self, state: LanesState, context: Context) -> jax.Array:
        is_at_the_best = state.descents.value <= context.best.fitness.value
        return self.stops & state.agreement.is_enough(_AGREEING) & ~jnp.any(is_at_the_best)


def _begin(x: jax.Array, is_independent: jax.Array, key: jax.Array, context: Context) -> tuple[Descent, Attempt]:
    """Begin a descent. No one scaling or patience suits every fit, so each draws its own."""
    scaling, luck = draws.uniform(key, (2,), x.dtype, stream=2)
    size = safe_unit(context) * 10 ** (-_SIZE_DECADES * jnp.maximum(2 * scaling - 1, 0))
    patience = jnp.minimum(_LEAST_PATIENCE / (1 - luck), _MOST_PATIENCE)
    return Descent.starting_at(x, size), Attempt.begin(is_independent, patience)
