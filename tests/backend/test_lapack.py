"""Stacks of matrices, which some versions of JAX share among threads in a way that can deadlock."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxswarm.backend.lapack import lower
from jaxswarm.backend.versions import LAPACK_BLOCKS_THREADS


def factorise(matrices):
    symmetric = matrices @ matrices.mT + jnp.eye(matrices.shape[-1])[None, None]
    return (
        jnp.linalg.solve(matrices, symmetric),
        jnp.linalg.cholesky(symmetric),
        jnp.linalg.eigh(symmetric),
        jnp.linalg.svd(matrices),
        jnp.linalg.qr(matrices),
        jax.lax.linalg.tridiagonal_solve(matrices[..., 0], 9 + matrices[..., 1], matrices[..., 2], symmetric),
    )


@pytest.mark.parametrize(("side", "is_large"), [(3, False), (50, True)])
def test_lapack_gets_a_large_stack_one_matrix_at_a_time_and_answers_the_same(side, is_large):
    matrices = np.random.default_rng(0).normal(size=(2, 3, side, side)).astype(np.float32)
    lowered = lower(jax.jit(factorise), matrices)
    stack_axes = set(re.findall(r'@lapack_.*num_batch_dims = "(\d)"', lowered.as_text()))
    assert stack_axes == {"0" if is_large and LAPACK_BLOCKS_THREADS else "2"}
    found, expected = map(jax.tree.leaves, (lowered.compile()(matrices), jax.jit(factorise)(matrices)))
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)


def test_runs_side_by_side_end_though_the_objective_factorises_matrices(python):
    printed = python(
        """
        import faulthandler
        import jax.numpy as jnp
        import jaxswarm as js

        faulthandler.dump_traceback_later(300, exit=True)
        times = jnp.linspace(0, 1, 64)

        def log_determinants(x):
            distances = jnp.abs(times[:, None] - times[None])
            first = jnp.linalg.slogdet(jnp.exp(-distances * x[0]) + jnp.eye(64))[1]
            second = jnp.linalg.slogdet(jnp.exp(-distances * x[1]) + jnp.eye(64))[1]
            return (first - 30) ** 2 + (second - 20) ** 2

        result = js.minimize(log_determinants, [(1, 200)] * 2, method="pso", max_generations=100, runs=8)
        print(result.fun.max())
        """
    )
    assert float(printed) < 1e-3
