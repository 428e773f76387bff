"""A loop that is compiled once, and calls each objective's own program."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.backend import linking
from jaxswarm.backend.platform import loop_options, quick_options
from jaxswarm.backend.versions import enable_x64

pytestmark = pytest.mark.skipif(not linking.is_possible(), reason="linking needs a CPU with two cores")
BOX = [(-5, 5)] * 3


def rastrigin(x):
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


def test_an_edit_compiles_the_objective_alone_and_is_never_stale(compiles):
    js.minimize(lambda x: jnp.sum(x**2), BOX)
    compiles.clear()
    edited = js.minimize(lambda x: jnp.sum((x - 1) ** 2) + 2 * x[0], BOX)
    assert len(compiles) == 1
    np.testing.assert_allclose(edited.x, [0, 1, 1], atol=2e-3)
    renumbered = js.minimize(lambda x: jnp.sum((x - 2.5) ** 2) + 3 * x[0], BOX)
    assert len(compiles) == 1
    np.testing.assert_allclose(renumbered.x, [1, 2.5, 2.5], atol=2e-3)
    named = js.minimize(lambda p: (p["a"] - 1) ** 2 + p["b"] ** 2 + p["c"] ** 2, dict(zip("abc", BOX, strict=True)))
    assert len(compiles) == 2
    assert named.fun < 1e-8


def test_an_edit_under_constraints_compiles_the_functions_and_their_slopes_alone(compiles):
    def solve(fun):
        return js.minimize(fun, BOX, constraints=lambda x: jnp.sum(x**2) - 3, max_evaluations=2000)

    np.testing.assert_allclose(solve(jnp.sum).x, -1, atol=2e-3)
    compiles.clear()
    edited = solve(lambda x: x[0] - x[1])
    assert len(compiles) == 2
    assert edited.njev > 0
    np.testing.assert_allclose(edited.fun, -np.sqrt(6), rtol=1e-5)


def test_chunks_change_nothing_and_the_values_are_the_objectives():
    options = {"max_generations": 70, "polish": False}
    stepwise = js.minimize(rastrigin, BOX, callback=lambda _: False, **options)
    chunked = js.minimize(rastrigin, BOX, **options)
    jax.tree.map(np.testing.assert_array_equal, (chunked.x, chunked.history), (stepwise.x, stepwise.history))
    np.testing.assert_allclose(chunked.fun, rastrigin(chunked.x), atol=1e-4)


def test_threads_each_get_their_own_objective_under_their_own_settings():
    matrix = np.random.default_rng(0).normal(size=(200_000, 3))  # so that XLA wants its own threads for it

    def solve(centre):
        with jax.debug_nans(True):
            fun = lambda x: jnp.mean((matrix @ (x - centre)) ** 2) + 0 * jnp.sqrt(x[0] + 4)  # noqa: E731
            return js.minimize(fun, BOX, max_evaluations=300, polish=False).x

    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_allclose(list(pool.map(solve, [1.0, 2.0, 3.0])), np.outer([1, 2, 3], [1, 1, 1]), atol=0.02)


def test_a_call_on_one_of_xlas_threads_has_the_callers_precision():
    with enable_x64(True):
        third = jax.jit(lambda x: [x / 3]).lower(np.ones(1)).compile()

    def program(x):
        output = np.zeros(1)
        with ThreadPoolExecutor(1) as other:
            other.submit(linking._answer, None, [output], x).result()
        return output

    with enable_x64(True):
        assert linking.run(program, third, np.ones(1)) == pytest.approx(1 / 3, rel=1e-15)


@pytest.mark.parametrize("pool", [False, True])
def test_a_study_compiles_a_loop_for_each_method_and_a_program_for_each_problem(compiles, pool):
    pytest.importorskip("bbobax")
    problems = {"name": ["bbob-f1", "bbob-f5"], "dim": 3, "instance": [1, 2] if pool else 1, "pool": pool}
    methods = [{"name": "random", "population": size} for size in (5, 12)]
    study = {"runs": 2, "max_generations": 20, "methods": methods, "problems": [problems], "engine": "xla"}
    assert js.plan(study).programs == 2
    # A process tries each set of XLA's options once, on an empty program.
    quick_options(), loop_options("cpu", True, True), loop_options("cpu", True, False)
    compiles.clear()
    runs = js.sweep(study).runs
    assert len(compiles) <= 2 + 2 + 2 + 2  # starts, loops, objectives, and results on each worker
    for name, size in (("bbob-f1", 5), ("bbob-f5", 12)):
        problem = js.problem(name, dim=3, instance=1 + pool)
        alone = js.minimize(
            problem, problem.bounds, method=js.method("random", population=size), max_generations=20, runs=2
        )
        found = runs[(runs.problem == name) & (runs.nfev == 21 * size) & (runs.run == 1)].fun.item()
        assert found + pool * problem.f_opt == pytest.approx(float(alone.fun[1]), abs=1e-3)
