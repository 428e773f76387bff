"""A dense solver for convex quadratic programs whose rows may be broken at a price, so that each has a solution.

It is the predictor-corrector of Mehrotra, "On the Implementation of a Primal-Dual Interior Point Method". An interior
point needs no independent rows and no unique vertex, and takes about as many iterations at any size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

from jaxswarm.core.box import Box
from jaxswarm.core.pytree import select

_MOST_ITERATIONS = 40
_TO_BOUNDARY = 0.995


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
    prices: jax.Array  # (m,) what breaking each row by one costs. No multiplier is larger.
    relaxed: jax.Array  # whether some row is broken


class _Iterate(NamedTuple):
    """Each side of each row, and of the box, is `side * row @ u + slack - excess == side * limit`."""

    u: jax.Array
    primal: jax.Array  # (2, 2, m + n): the slacks and the excesses, of the lower and the upper sides
    dual: jax.Array  # their multipliers, which add up to the price
    iterations: jax.Array
    done: jax.Array


def solve(program: QuadraticProgram) -> Solution:
    """Return the solution. If the rows cannot all hold, it is the point that breaks them least."""
    hessian, gradient, rows, limits, box = program
    size = jnp.max(jnp.abs(gradient) + jnp.diagonal(hessian))
    size = jnp.where(size > 0, size, 1)
    norms = jnp.linalg.norm(rows, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    rows = rows / norms[:, None]
    reach = jnp.sum(jnp.abs(rows), axis=1) + 1  # a limit beyond it acts as any other there
    limits = Box(*(jnp.clip(limit / norms, -reach, reach) for limit in limits))
    price = 1e3 if rows.dtype == jnp.float32 else 1e6
    found = _interior_point(QuadraticProgram(hessian / size, gradient / size, rows, limits, box), price)

    count, slack, force = len(rows), found.primal[0], found.dual[0]
    held = (slack < jnp.minimum(force, jnp.finfo(rows.dtype).eps ** 0.5))[:, count:]
    u = jnp.where(held[0], box.low, jnp.where(held[1], box.high, jnp.clip(found.u, *box)))
    multipliers = (force[1] - force[0])[:count]
    return Solution(u, multipliers * size / norms, price * size / norms, jnp.any(jnp.abs(multipliers) > 0.9 * price))


def _interior_point(program: QuadraticProgram, price: float) -> _Iterate:
    """Solve a program whose objective and rows are of size one."""
    hessian, gradient, rows, limits, box = program
    (m, n), dtype = rows.shape, rows.dtype
    eps = float(jnp.finfo(dtype).eps)
    sides = jnp.array([[-1], [1]], dtype)
    bounds = sides * jnp.concatenate([jnp.stack(limits), jnp.stack(box)], axis=1)
    prices = jnp.where(jnp.arange(m + n) < m, price, 10 * (m + 1) * price).astype(dtype)  # the box outbids all rows

    def along(u: jax.Array) -> jax.Array:
        return sides * jnp.concatenate([rows @ u, u])[None]

    def pull(forces: jax.Array) -> jax.Array:
        net = forces[1] - forces[0]
        return net[:m] @ rows + net[m:]

    def iterate(before: _Iterate) -> _Iterate:
        u, primal, dual, iterations, _ = before
        broken = along(u) + primal[0] - primal[1] - bounds
        unbalanced = hessian @ u + gradient + pull(dual[0])
        # The two small terms regularise the step, and not the program, so that float32 can factor the matrix.
        stiffness = 1 / (primal[0] / dual[0] + primal[1] / dual[1] + 300 * eps)
        both = stiffness[0] + stiffness[1]
        matrix = hessian + (rows.T * both[None, :m]) @ rows
        matrix += jnp.diag(both[m:] + 4 * eps * jnp.diagonal(matrix))
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)

        def newton(change: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
            """Return the step that changes `primal * dual` by this much, and the share of it that keeps both >= 0."""
            offset = broken + change[0] / dual[0] - change[1] / dual[1]
            du = -cho_solve((factor, True), unbalanced + pull(stiffness * offset))
            d_dual = sides[::-1, None] * (stiffness * (along(du) + offset))[None]
            d_primal = (change - primal * d_dual) / dual
            return du, d_primal, d_dual, 1 / jnp.max(-jnp.minimum(d_primal / primal, d_dual / dual), initial=1)

        products = primal * dual
        gap = jnp.mean(products)
        _, d_primal, d_dual, share = newton(-products)
        centring = (jnp.mean((primal + share * d_primal) * (dual + share * d_dual)) / gap) ** 3
        du, d_primal, d_dual, share = newton(centring * gap - products - share * d_primal * d_dual)
        share *= _TO_BOUNDARY
        done = (gap < 0.1 * eps**0.8) | (iterations >= _MOST_ITERATIONS)
        after = _Iterate(u + share * du, primal + share * d_primal, dual + share * d_dual, iterations + 1, done)
        return select(jnp.isfinite(share + jnp.sum(du)), after, before._replace(done=jnp.bool(True)))

    # At the start every equation holds but the balance of forces, and all the products are equal.
    middle, first_gap = (box.low + box.high) / 2, 0.1 * price
    room, width = bounds - along(middle), first_gap / prices[None]
    larger = width + jnp.abs(room) / 2 + jnp.hypot(room / 2, width)
    smaller = larger * width / (larger - width)
    primal = jnp.where(room[None] > 0, jnp.stack([larger, smaller]), jnp.stack([smaller, larger]))
    first = _Iterate(middle, primal, first_gap / primal, jnp.int32(0), jnp.bool(False))
    return jax.lax.while_loop(lambda each: ~each.done, iterate, first)
