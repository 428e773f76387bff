import jax
import numpy as np
from scipy import optimize

from jaxswarm.core.box import Box
from jaxswarm.local.quadratic_program import QuadraticProgram, solve


def test_it_agrees_with_highs_and_with_least_squares(dtype):
    def solved(hessian, gradient, rows, low, high):
        program = QuadraticProgram(hessian, gradient, rows, Box(low, high), Box(-np.ones(20), np.ones(20)))
        return jax.device_get(jax.jit(solve)(jax.tree.map(lambda leaf: leaf.astype(dtype), program)))

    flat, close = np.zeros((20, 20)), {"atol": 1e-3 if dtype == np.float32 else 1e-8, "rtol": 0}
    for rng in map(np.random.default_rng, range(5)):
        rows, cost = rng.normal(size=(15, 20)), rng.normal(size=20)
        rows[0] = rows[1] + rows[2]  # a redundant equality
        high = rows @ rng.uniform(-0.5, 0.5, 20)
        low = np.where(np.arange(15) < 5, high, -np.inf)
        expected = optimize.linprog(cost, rows[5:], high[5:], rows[:5], high[:5], (-1, 1))
        found = solved(flat, cost, rows, low, high)
        assert not found.relaxed
        np.testing.assert_allclose(cost @ found.u, expected.fun, **close)
        np.testing.assert_allclose(rows[:5] @ found.u, high[:5], **close)
        np.testing.assert_allclose(found.multipliers[5:], -expected.ineqlin.marginals, atol=50 * close["atol"])

        design, seen = rng.normal(size=(30, 20)), 9 * rng.normal(size=30)
        found = solved(design.T @ design, -design.T @ seen, rows, low - np.inf, high + np.inf)
        expected = optimize.lsq_linear(design, seen, (-1, 1), method="bvls").x
        np.testing.assert_allclose(found.u, expected, atol=10 * close["atol"])

        limit = 1000.0 * (np.arange(15) == 3)  # out of reach, so the answer is the corner that comes nearest
        found = solved(flat, cost, rows * (np.arange(15) == 3)[:, None], limit, limit)
        assert found.relaxed
        np.testing.assert_allclose(rows[3] @ found.u, np.abs(rows[3]).sum(), atol=50 * close["atol"])
