"""The rules that every registered method keeps."""

import re

import chex
import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.backend.platform import tuned_for

# These have the parts of another method, with other settings. Their trajectories are always checked.
ALIKE = {"pso-in", "qdpso", "qpso-in", "qpso-co", "qpso-annealed", "sm-pso1", "sm-pso2", "som-qpso1", "l-shade"}
pytestmark = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in ALIKE)) for name in js.method_names()]
)

BOUNDS = np.array([(-3.0, 0.7), (2.0, 2.0), (0.1, 5.0), (-40.0, -1.0)])
POPULATION = 12


def bumpy(x):
    return jnp.sum((x - 0.3) ** 2 + jnp.sin(3 * x))


def build(name):
    return js.method(name, population=POPULATION)


def trajectory(optimizer, fun, steps):
    """Every point and counted value of a run, and its result."""

    def step(state, _):
        xs, state = optimizer.ask(state)
        stepped, info = optimizer.step(state, fun)
        return stepped, (xs, info.values, optimizer.active_rows(state))

    state, (xs, values, rows) = jax.lax.scan(step, optimizer.init(jax.random.key(0)), length=steps)
    active = np.arange(optimizer.batch_size)[None] < np.asarray(rows)[:, None]
    return np.asarray(xs, np.float64), np.asarray(values)[active], optimizer.result(state)


def test_count_bounds_and_best_point(name, dtype):
    seen = []

    def logged(x):
        jax.debug.callback(lambda point: seen.append(np.array(point)), x, ordered=True)
        return bumpy(x)

    result = js.minimize(logged, BOUNDS, method=build(name), max_evaluations=500, polish=False)
    size, points = js.Optimizer(build(name), BOUNDS).batch_size, np.array(seen)
    assert len(points) == (result.nit + 1) * size
    if build(name).min_batch_size(len(BOUNDS)) < size:  # only each batch's first rows count, and they meet the budget
        counts = np.diff(result.history.nfev[: result.nit + 1], prepend=0)
        points, size = points[(np.arange(size)[None] < counts[:, None]).ravel()], 1
    assert len(points) == result.nfev == 500 // size * size
    assert ((BOUNDS[:, 0] <= points) & (points <= BOUNDS[:, 1])).all()
    assert result.x.dtype == result.fun.dtype == dtype
    assert (points == np.asarray(result.x)).all(axis=1).any()
    close = pytest.approx(float(result.fun), rel=50 * float(np.finfo(dtype).eps))
    assert float(bumpy(result.x)) == close
    assert float(jax.vmap(bumpy)(points).min()) == close
    assert result.fun < result.history.fun[0]


def test_step_equals_ask_and_tell(name):
    optimizer = js.Optimizer(build(name), BOUNDS, max_generations=10)
    stepped = told = optimizer.init(jax.random.key(1))
    for _ in range(4):
        stepped, step_info = optimizer.step(stepped, bumpy)
        xs, told = optimizer.ask(told)
        again, told = optimizer.ask(told)
        np.testing.assert_array_equal(xs, again)
        told, tell_info = optimizer.tell(told, jax.vmap(bumpy)(xs))
        chex.assert_trees_all_equal((stepped, step_info), (told, tell_info))


def test_batched_equals_single_with_one_trace(name, x64):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def step(optimizer, state):
        return optimizer.step(state, bumpy)[0]

    chex.clear_trace_counter()
    batch = js.minimize(bumpy, BOUNDS, method=build(name), seed=5, runs=3, max_generations=4, polish=False)
    for run in range(3):
        optimizer = js.Optimizer(build(name), BOUNDS, max_generations=4)
        state = optimizer.init(jax.random.key(5), run)
        for _ in range(5):
            state = step(optimizer, state)
        np.testing.assert_allclose(optimizer.result(state).x, batch.x[run], rtol=1e-8)
    assert len(np.unique(batch.history.fun[:, 0])) == 3


def test_lowers_for_accelerators_with_no_host_callback(name):
    def run(seed):
        return js.minimize(bumpy, BOUNDS, method=build(name), seed=seed, runs=2, patience=9).fun

    def run_noisy(seed):
        fun = js.noisy(lambda key, x: bumpy(x) + jax.random.normal(key), shared=True)
        return js.minimize(fun, x0=jnp.ones(3), method=build(name), seed=seed, max_generations=30).stderr

    assert jax.eval_shape(run_noisy, 0).shape == ()
    with tuned_for("gpu"):  # a TPU gets the same program
        module = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(0).mlir_module()
    assert "stablehlo.while" in module
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", module)


def test_nan_huge_bounds_and_long_runs_leave_every_point_finite(name):
    bounds = np.array([(-1e21, 1e21), (-1.0, 1.0)])
    optimizer = js.Optimizer(build(name), bounds, max_generations=20_000)
    xs, values, result = trajectory(optimizer, lambda x: jnp.sqrt(x[1]) + jnp.abs(x[0] * 1e-21), 20_001)
    assert ((bounds[:, 0] <= xs) & (xs <= bounds[:, 1])).all()
    assert np.isnan(values).any()
    assert result.fun == np.nanmin(values) < 0.1
    # The engine sends a NaN coordinate to the lower wall, so a swarm that had been poisoned would sit there.
    assert (xs[-100:] == xs.min(axis=(0, 1))).all(axis=2).mean() < 0.5


MIXED = {"rate": js.Real(1e-3, 1, log=True), "n": js.Integer(0, 3), "on": js.Binary(2), "kind": js.Choice(["a", "b"])}
MIXED |= {"free": js.Real(None, None), "order": js.Permutation(3)}


def mixed_loss(x):
    return (
        (np.log10(x["rate"]) + 2) ** 2
        + (x["n"] - 2) ** 2
        + x["on"].sum()
        + (x["kind"] == "a")
        + abs(x["free"] - 9)
        + x["order"][0]
    )


def test_outside_jax_with_mixed_variables_constraints_and_a_restart(name, tmp_path):
    seen = []

    def run(**options):
        fun = js.host(lambda x: seen.append(x) or -mixed_loss(x))
        options |= {"constraints": lambda x: 0.02 - x["rate"], "x0": {"rate": 0.5, "n": 3, "on": [0, 1], "kind": "b"}}
        options["x0"] |= {"free": 1.0, "order": [2, 0, 1]}
        return js.maximize(fun, MIXED, method=build(name), max_generations=12, **options)

    whole = run()
    assert len(seen) == whole.nfev
    assert (seen[0]["rate"], seen[0]["n"], seen[0]["on"].tolist()) == (pytest.approx(0.5), 3, [False, True])
    assert all(1e-3 <= x["rate"] <= 1 and x["n"] in range(4) and x["kind"] in "ab" for x in seen)
    assert all(sorted(x["order"]) == [0, 1, 2] for x in seen)
    assert whole.success
    assert whole.fun == pytest.approx(max(-mixed_loss(x) for x in seen if x["rate"] >= 0.02))

    assert run(checkpoint=tmp_path / "run", callback=lambda result: result.nit == 4).status == js.Status.CALLBACK
    np.testing.assert_equal(vars(run(checkpoint=tmp_path / "run")), vars(whole))
    assert len(seen) == 2 * whole.nfev
