"""A search with no box begins within its spread, travels far, and keeps its digits."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxswarm as js


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("method", ["auto", "cma-es", "pso", "qpso"])
def test_it_travels_a_million_spreads_and_loses_no_digit(method, x64):
    centre = np.array([1e4, -1e4, 1e-7])
    call = {"x0": np.array([0.0, 1.0, 500.0]), "spread": 0.01, "polish": False, "record": "swarm"}
    result = js.minimize(distance, args=(centre,), method=method, max_evaluations=60_000, **call)
    assert np.abs(result.history.x[0] - call["x0"][None]).max() <= 0.01
    np.testing.assert_allclose(result.x, centre, rtol=1e-11, atol=1e-9)


def test_half_open_limits_hold_and_an_optimum_may_lie_on_one():
    bounds = [(0, None), (-np.inf, 2), (None, None), (-1, 1)]
    result = js.minimize(distance, bounds, args=(np.array([-3, 50, -700, 0.5]),), x0=[5, 0, 0, 0], record="swarm")
    np.testing.assert_allclose(result.x, [0, 2, -700, 0.5], atol=0.02)
    assert 0 <= result.history.x[..., 0].min() < 1e-6
    assert 2 - 1e-6 < result.history.x[..., 1].max() <= 2


def test_a_spread_limits_nothing_within_bounds():
    problem = js.problem("rastrigin", 3).shifted(1)
    result = js.minimize(problem, problem.bounds, x0=-problem.x_opt, spread=[0.01, 0.1, 0.01], record="swarm")
    assert (np.abs(result.history.x[0] + problem.x_opt[None]).max(axis=0) <= [0.0101, 0.1001, 0.0101]).all()
    assert result.fun < 1e-3


@pytest.mark.slow
def test_a_variable_with_no_effect_stays_finite_and_so_does_an_endless_slope():
    for method in ("auto", "pso"):
        result = js.minimize(lambda x: jnp.sum(x[0] * jnp.array([1, 0])), x0=jnp.ones(2), method=method)
        assert np.isfinite(result.x).all()
        assert result.fun < -1e20


@pytest.mark.slow
def test_a_warm_start_in_a_scan_needs_no_new_optimiser():
    optimizer = js.Optimizer("auto", None, x0={"w": jnp.zeros(3)}, spread=0.1, max_generations=60)

    def track(last, centre):
        def step(state, _):
            return optimizer.step(state, lambda x: distance(x["w"], centre))

        state = optimizer.init(0, x0=last)
        found = optimizer.result(jax.lax.scan(step, state, length=61)[0]).x
        return found, (optimizer.ask(state)[0]["w"] - last["w"][None], found["w"])

    centres = jnp.arange(1.0, 30.0) / 2
    offsets, found = jax.lax.scan(track, {"w": jnp.zeros(3)}, centres)[1]
    assert (offsets[:, 0] == 0).all()
    assert 0.09 < np.abs(offsets).max() < 0.1001
    np.testing.assert_allclose(found, np.tile(centres[:, None], 3), atol=0.01)


def test_a_moved_window_is_saved_with_a_checkpoint(tmp_path):
    call = {"fun": distance, "args": (90.0,), "x0": [0.0, 0.0], "spread": 1, "method": "pso", "max_generations": 40}
    js.minimize(**call, checkpoint=tmp_path / "run", callback=lambda result: result.nit == 8)
    with pytest.raises(ValueError, match="x0 or init_bounds"):
        js.minimize(**call | {"spread": 2}, checkpoint=tmp_path / "run")
    chex.assert_trees_all_equal(js.minimize(**call, checkpoint=tmp_path / "run"), js.minimize(**call))


@pytest.mark.parametrize("bounds", [pytest.param(None, marks=pytest.mark.slow), [(0, None), (None, None)]])
def test_scipy_needs_no_box_either(bounds):
    found = optimize.minimize(optimize.rosen, [-1.2, 1], method=js.scipy_method, bounds=bounds)
    np.testing.assert_allclose(found.x, 1, atol=1e-3)
