"""BFGS by finite differences, whose probes are ordinary rows of a batch."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.components.boundaries import safe_unit
from jaxswarm.core.checks import Scalar, positive_number
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context
from jaxswarm.core.pytree import PyTree, select
from jaxswarm.core.stored_names import stored_as

# Probes begin far apart, where neither rounding nor a simulator's own error shows, and close in with each sweep.
_FIRST_PROBE, _CLOSER, _CLOSER_AFTER_REFUSAL = 1e-3, 0.35, 0.03
_GROWTH = 3.0  # of the trust radius, over a step that gained
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 0.5, 0.1  # of a step that did not


@stored_as(
    "x",
    "value",
    "gradient",
    "basis",
    "heading",
    "radius",
    "stride",
    "spacing",
    "scale",
    "curved",
    "repairs",
    "falls",
    "trial",
    "trial_value",
    "sums",
    "turn",
)
class Descent(NamedTuple):
    """The state of `QuasiNewton`. Lengths are in `Context.unit`."""

    x: jax.Array  # the best trial point so far
    value: jax.Array
    gradient: jax.Array  # divided by `scale`
    basis: jax.Array  # A, where A A' is the inverse Hessian. With many variables, its diagonal.
    heading: jax.Array  # the unit vector that A takes along the last step
    radius: jax.Array  # the longest step that is trusted; 0 where there is no way down
    stride: jax.Array  # the length of the recent steps that gained
    spacing: jax.Array  # of the probes
    scale: jax.Array  # the largest slope at the start, so that no product overflows
    curved: jax.Array  # the basis has been updated
    repairs: jax.Array  # the start broke a constraint, so the descent is on the violation
    falls: jax.Array  # some probe has been lower than its trial point
    trial: jax.Array  # the point that is being probed
    trial_value: jax.Array
    sums: jax.Array  # (2, dim) of offset x rise and of offset^2, over its probes so far
    turn: jax.Array  # batches since the start


class QuasiNewton(PyTree):
    """BFGS in a trust region and inside the box, with slopes from finite differences.

    A sweep is a trial point and a probe beside it along each axis, in as many batches as that takes. Spare rows probe
    the other sides. There is no line search: every sweep updates the Hessian, and one that does not gain shortens the
    next step. The inverse Hessian is held as a product, after Brodlie, Gourlay and Greenstadt, "Rank-One and Rank-Two
    Corrections to Positive Definite Matrices Expressed in Product Form", so that MA-ES can go on from it. Where the
    basis is diagonal only its size is learned, as in Barzilai and Borwein, "Two-Point Step Size Gradient Methods".

    Args:
        probe: a factor on the probes' least distance. Raise it for a value with few true digits.
    """

    probe: Scalar = 1.0

    def __post_init__(self) -> None:
        self._set(probe=positive_number("probe", self.probe))

    @staticmethod
    def sweep(count: int, dim: int) -> int:
        """Return the number of batches of `count` rows in a sweep."""
        return math.ceil((dim + 1) / count)

    def begin(self, start: jax.Array, radius: jax.Array, full: bool) -> Descent:
        """Return a descent from a point, with a first step of this length, and a `full` or a diagonal basis."""
        zeros, nan, no = jnp.zeros_like(start), jnp.full((), np.nan, start.dtype), jnp.bool(False)
        basis = jnp.eye(len(start), dtype=start.dtype) if full else zeros + 1
        sums, spacing = jnp.zeros((2, len(start)), start.dtype), jnp.full((), _FIRST_PROBE, start.dtype)
        return Descent(
            start, nan, zeros, basis, zeros, radius, radius, spacing, nan, no, no, no, start, nan, sums, jnp.int32(0)
        )

    def probes(self, descent: Descent, count: int, context: Context) -> jax.Array:
        """Return the next `count` rows of the sweep. Discrete variables try their neighbours."""
        x, box = descent.trial, context.box
        dim, eps = len(x), float(jnp.finfo(x.dtype).eps)
        row = descent.turn % self.sweep(count, dim) * count + jnp.arange(-1, count - 1, dtype=jnp.int32)
        lap = (row // dim)[:, None]
        least = jnp.fmin(jnp.sqrt(eps * jnp.abs(descent.value) / descent.scale), eps**0.6)  # where rounding takes over
        share = jnp.maximum(descent.spacing, self.probe * least)
        distance = jnp.maximum(share * context.unit, 32 * eps * jnp.abs(x))
        offset = jnp.where(context.discrete, 1, distance)[None] * ((1 + lap // 2) * (1 - 2 * (lap % 2))).astype(x.dtype)
        moved = x[None] + jnp.where(box.outside(x[None] + offset), -(1 + (lap > 0)) * offset, offset)
        return jnp.where((row[:, None] % dim == jnp.arange(dim, dtype=jnp.int32)[None]) & (lap >= 0), moved, x[None])

    def learn(self, descent: Descent, batch: Scored, context: Context) -> Descent:
        """Take in a batch of probes. At the end of a sweep, choose the next trial point."""
        sweep, (values, violation) = self.sweep(*batch.x.shape), batch.fitness
        first, repairs = descent.turn % sweep == 0, descent.repairs
        if violation is not None:
            repairs = jnp.where(descent.turn == 0, violation[0] > 0, repairs)
            values = jnp.where(repairs, violation, jnp.where(violation > 0, jnp.nan, values))
        trial, value, sums = batch.x[0], values[0], 0 * descent.sums
        if sweep > 1:
            sums = jnp.where(first, 0, descent.sums)
            trial, value = select(first, (trial, value), (descent.trial, descent.trial_value))
        rises = (values - value)[:, None]
        usable = jnp.isfinite(rises) & ~context.discrete[None]
        offsets = jnp.where(usable, (batch.x - trial[None]) / safe_unit(context)[None], 0)
        sums = jnp.nan_to_num(sums) + jnp.stack([offsets * jnp.where(usable, rises, 0), offsets**2]).sum(axis=1)
        probed = descent._replace(trial=trial, trial_value=value, sums=sums, repairs=repairs, turn=descent.turn + 1)
        probed = probed._replace(falls=descent.falls | jnp.any(rises < 0))
        stepped = self._stepped(probed, probed.turn == sweep, context)
        return stepped if sweep == 1 else select(probed.turn % sweep == 0, stepped, probed)

    def _stepped(self, descent: Descent, first: jax.Array, context: Context) -> Descent:
        """Update the Hessian from a whole sweep, take or refuse its trial point, and choose the next."""
        box, unit = context.box, safe_unit(context)
        slopes = jnp.nan_to_num(descent.sums[0] / descent.sums[1], posinf=0, neginf=0)
        scale = jnp.where(first, jnp.max(jnp.abs(slopes)), descent.scale)
        gradient = jnp.nan_to_num(slopes / scale, posinf=0, neginf=0)

        def is_free(x: jax.Array, gradient: jax.Array) -> jax.Array:
            return ~(((x <= box.low) & (gradient > 0)) | ((x >= box.high) & (gradient < 0)) | context.discrete)

        step = (descent.trial - descent.x) / unit
        change = jnp.where(is_free(descent.x, descent.gradient), gradient - descent.gradient, 0)
        curvature, slope, square = jnp.sum(jnp.stack([change, descent.gradient, step]) * step[None], axis=1)
        length, gained = jnp.sqrt(square), first | (descent.trial_value < descent.value)
        curved = ~first & jnp.isfinite(descent.trial_value) & (curvature > 1e-6 * jnp.abs(slope))
        updated = _updated(descent, step, change, curvature)
        basis = jnp.where(curved, updated, jnp.where(gained & descent.curved, 2, 1) * descent.basis)
        curved |= descent.curved

        # After a refusal, go to the least of the parabola through both values and the first slope.
        vertex = -slope / (2 * ((descent.trial_value - descent.value) / scale - slope))
        shorter = length * jnp.where(vertex > _MOST_SHRINKAGE, jnp.minimum(vertex, _LEAST_SHRINKAGE), _MOST_SHRINKAGE)
        radius = jnp.where(gained, jnp.maximum(_GROWTH * length, descent.radius), shorter)
        spacing = descent.spacing * jnp.where(gained & descent.falls, _CLOSER, _CLOSER_AFTER_REFUSAL).astype(
            scale.dtype
        )
        radius = jnp.where(first & ~descent.falls, spacing, radius)  # the start is as good as its probes can tell
        stride = jnp.where(gained, jnp.maximum(length, descent.stride / 4), descent.stride / 2)
        stride = jnp.where(first, jnp.minimum(radius, descent.stride), stride)
        x, value, gradient = select(gained, (descent.trial, descent.trial_value, gradient), descent[:3])

        free = is_free(x, gradient)
        downhill = _times(basis.T, jnp.where(free, -gradient, 0))
        newton = jnp.where(free, _times(basis, downhill), 0)
        size, reach = jnp.linalg.norm(jnp.stack([downhill, newton]), axis=1)
        moves = jnp.isfinite(reach) & (reach > 0)
        factor = jnp.where(curved, jnp.minimum(radius / reach, 1), radius / reach)
        trial = box.clip(jnp.where(moves, x + factor * newton * unit, x)[None])[0]
        return descent._replace(
            x=x,
            value=value,
            gradient=gradient,
            basis=basis,
            heading=downhill / size,
            radius=jnp.where(moves, radius, 0),
            stride=stride,
            spacing=spacing,
            scale=scale,
            curved=curved,
            trial=trial,
        )


def _updated(descent: Descent, step: jax.Array, change: jax.Array, curvature: jax.Array) -> jax.Array:
    """Return the basis after a BFGS update. It is scaled first, but once it has a scale it is only ever widened."""
    seen = _times(descent.basis.T, change)
    factor = jnp.sqrt(curvature / jnp.sum(seen**2))
    if descent.basis.ndim == 1:
        return factor * descent.basis
    factor = jnp.where(descent.curved, jnp.clip(factor, 1, 1e3), factor)
    row = descent.heading / jnp.sqrt(curvature) - factor * seen / curvature
    return factor * descent.basis + step[:, None] * row[None]


def _times(basis: jax.Array, vector: jax.Array) -> jax.Array:
    return jnp.matmul(basis, vector, precision="highest") if basis.ndim == 2 else basis * vector
