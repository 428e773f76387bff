"""A dense solver for convex quadratic programs with elastic rows: a row may be violated, at a linear penalty.

So every program has a solution. The method is the predictor-corrector of Mehrotra, "On the Implementation of a
Primal-Dual Interior Point Method". An interior point needs no independent rows and no unique vertex, and takes about
as many iterations at any size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxswarm.core.box import Box
from jaxswarm.core.pytree import select

_MAX_ITERATIONS = 40
_FRACTION_TO_BOUNDARY = 0.995  # of the longest step that keeps the variables positive


class QuadraticProgram(NamedTuple):
    """Minimise `gradient @ u + u @ hessian @ u / 2` for `u` in `box`, with `rows @ u` within `limits`."""

    hessian: jax.Array  # (n, n), positive semidefinite
    gradient: jax.Array  # (n,)
    rows: jax.Array  # (m, n)
    limits: Box  # (m,), which may be infinite
    box: Box  # (n,), within [-1, 1]


class Solution(NamedTuple):
    """A program's solution. It is NaN if the program was not finite."""

    u: jax.Array  # (n,) exactly on those sides of the box that hold it
    multipliers: jax.Array  # (m,) positive at an upper limit, and negative at a lower one
    penalties: jax.Array  # (m,) what violating each row by one costs. No multiplier is larger.
    relaxed: jax.Array  # whether some row is violated


class _Iterate(NamedTuple):
    """An iterate of the interior-point method.

    Each side of each row, and of the box, is the equation `side * row @ u + slack - excess == side * limit`, in which
    `side` is -1 for the lower and 1 for the upper.
    """

    u: jax.Array
    primal: jax.Array  # (2, 2, m + n): the slacks and the excesses, of the lower and the upper sides
    dual: jax.Array  # their multipliers, which add up to the penalty
    iterations: jax.Array
    done: jax.Array


class _NewtonStep(NamedTuple):
    """A direction in which to move an iterate."""

    u: jax.Array
    primal: jax.Array
    dual: jax.Array
    length: jax.Array  # the most of it, up to 1, that keeps the primal and the dual variables from going below zero


def solve(program: QuadraticProgram) -> Solution:
    """Return the solution. If the rows cannot all hold, it is the point that violates them least."""
    hessian, gradient, rows, limits, box = program
    m = len(rows)
    scale = jnp.max(jnp.abs(gradient) + jnp.diagonal(hessian))
    scale = jnp.where(scale > 0, scale, 1)
    norms = jnp.linalg.norm(rows, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    rows = rows / norms[:, None]
    unreachable = jnp.sum(jnp.abs(rows), axis=1) + 1  # no row gets so far within the box, so limits can be cut there
    limits = Box(*(jnp.clip(limit / norms, -unreachable, unreachable) for limit in limits))
    penalty = 1e3 if rows.dtype == jnp.float32 else 1e6
    last = _interior_point(QuadraticProgram(hessian / scale, gradient / scale, rows, limits, box), penalty)

    slack = last.primal[0]
    dual = last.dual[0]
    is_active = (slack < jnp.minimum(dual, jnp.finfo(rows.dtype).eps ** 0.5))[:, m:]  # (2, n) of the box's sides
    u = jnp.where(is_active[0], box.low, jnp.where(is_active[1], box.high, jnp.clip(last.u, *box)))
    multipliers = (dual[1] - dual[0])[:m]
    return Solution(
        u=u,
        multipliers=multipliers * scale / norms,
        penalties=penalty * scale / norms,
        relaxed=jnp.any(jnp.abs(multipliers) > 0.9 * penalty),
    )


def _interior_point(program: QuadraticProgram, penalty: float) -> _Iterate:
    """Solve a program whose objective and rows are of size one, and return the last iterate."""
    hessian, gradient, rows, limits, box = program
    m, n = rows.shape
    dtype = rows.dtype
    eps = float(jnp.finfo(dtype).eps)
    sides = jnp.array([[-1], [1]], dtype)
    bounds = sides * jnp.concatenate([jnp.stack(limits), jnp.stack(box)], axis=1)
    box_penalty = 10 * (m + 1) * penalty  # more than those of all rows together, so that the box always holds
    penalties = jnp.where(jnp.arange(m + n) < m, penalty, box_penalty).astype(dtype)

    def times_matrix(u: jax.Array) -> jax.Array:
        """Return A u, `(2, m + n)`, where A has a row for each side of the rows and of the box."""
        return sides * jnp.concatenate([rows @ u, u])[None]

    def times_transpose(y: jax.Array) -> jax.Array:
        """Return A' y, `(n,)`."""
        net = y[1] - y[0]
        return net[:m] @ rows + net[m:]

    def iterate(before: _Iterate) -> _Iterate:
        u, primal, dual, iterations, _ = before
        primal_residual = times_matrix(u) + primal[0] - primal[1] - bounds
        dual_residual = hessian @ u + gradient + times_transpose(dual[0])
        # The normal equations' matrix is H + A' diag(weights) A. The two terms in eps regularise the step, and not the
        # program, so that float32 can factor it.
        weights = 1 / (primal[0] / dual[0] + primal[1] / dual[1] + 300 * eps)
        row_weights = weights[0] + weights[1]
        matrix = hessian + (rows.T * row_weights[None, :m]) @ rows
        matrix += jnp.diag(row_weights[m:] + 4 * eps * jnp.diagonal(matrix))
        cholesky = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

        def newton_step(change: jax.Array) -> _NewtonStep:
            """Return the step that removes the residuals, and changes `primal * dual` by this much."""
            offset = primal_residual + change[0] / dual[0] - change[1] / dual[1]
            d_u = -cho_solve((cholesky, True), dual_residual + times_transpose(weights * offset))
            d_dual = sides[::-1, None] * (weights * (times_matrix(d_u) + offset))[None]
            d_primal = (change - primal * d_dual) / dual
            length = 1 / jnp.max(-jnp.minimum(d_primal / primal, d_dual / dual), initial=1)
            return _NewtonStep(d_u, d_primal, d_dual, length)

        complementarity = primal * dual
        gap = jnp.mean(complementarity)
        affine = newton_step(-complementarity)  # the predictor
        affine_gap = jnp.mean((primal + affine.length * affine.primal) * (dual + affine.length * affine.dual))
        centring = (affine_gap / gap) ** 3
        step = newton_step(centring * gap - complementarity - affine.length * affine.primal * affine.dual)
        length = step.length * _FRACTION_TO_BOUNDARY
        done = (gap < 0.1 * eps**0.8) | (iterations >= _MAX_ITERATIONS)
        after = _Iterate(
            u + length * step.u, primal + length * step.primal, dual + length * step.dual, iterations + 1, done
        )
        return select(jnp.isfinite(length + jnp.sum(step.u)), after, before._replace(done=jnp.bool(True)))

    # At the start only the dual residual is not zero, and each product `primal * dual` is the same. Of a side's slack
    # and excess, the difference is then `distance`, and the reciprocals add up to 1 / `least`.
    middle = (box.low + box.high) / 2
    first_gap = 0.1 * penalty
    distance = bounds - times_matrix(middle)
    least = first_gap / penalties[None]
    larger = least + jnp.abs(distance) / 2 + jnp.hypot(distance / 2, least)
    smaller = larger * least / (larger - least)
    primal = jnp.where(distance[None] > 0, jnp.stack([larger, smaller]), jnp.stack([smaller, larger]))
    first = _Iterate(middle, primal, first_gap / primal, jnp.int32(0), jnp.bool(False))
    return jax.lax.while_loop(lambda current: ~current.done, iterate, first)
