import time
import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxswarm as js
from jaxswarm.backend.platform import tuned_for
from jaxswarm.engine import run as engine_run
from jaxswarm.engine.compiled.chunks import Pace
from jaxswarm.engine.compiled.polish import CompiledPolish
from jaxswarm.objective.constraints import read_constraints
from jaxswarm.objective.evaluator import compile_objective
from jaxswarm.objective.functions import Objective
from jaxswarm.objective.slopes import slopes_of
from jaxswarm.space.space import Space

VALLEY, BOX = js.problem("rosenbrock", 4), [(-2, 0.7)] * 4


@pytest.mark.parametrize("budget", [40, 45, 1000])
def test_it_is_counted_and_stays_within_the_budget_and_the_box(budget):
    seen = []

    def logged(x):
        jax.debug.callback(lambda point: seen.append(np.array(point)), x)
        return VALLEY(x)

    result = js.minimize(logged, BOX, method="qpso", max_evaluations=budget, polish=True)
    assert len(seen) == result.nfev == 40 * (result.nit + 1) + result.njev <= budget
    assert (result.njev > 0) == (budget > 40)
    assert -2 <= np.min(seen) <= np.float64(np.max(seen)) <= 0.7
    assert float(result.fun) == pytest.approx(min(optimize.rosen(x) for x in seen), rel=1e-5)
    assert (result.history.fun[-1], result.history.nfev[-1]) == (result.fun, result.nfev)


def test_it_reaches_scipys_optimum_on_a_wall_under_jit_and_when_maximising(x64):
    expected = optimize.minimize(optimize.rosen, np.zeros(4), bounds=BOX, tol=1e-14)
    options = {"method": "random", "max_generations": 5, "runs": 3}
    found = jax.jit(lambda: js.maximize(lambda x: -VALLEY(x), BOX, polish=True, **options))()
    np.testing.assert_allclose(found.fun, -expected.fun, rtol=1e-8)
    assert (js.minimize(VALLEY, BOX, **options).njev == 0).all()


def test_a_false_gradient_or_a_constraint_never_makes_a_result_worse():
    def misleading(x):
        return jax.lax.stop_gradient(2 * VALLEY(x)) - VALLEY(x) + jnp.sqrt(jnp.abs(x[0] - x[0]))

    for fun, constraints in ((misleading, None), (VALLEY, lambda x: x.sum())):
        options = {"max_generations": 50, "runs": 4, "constraints": constraints, "method": js.qpso(8)}
        rough, fine = (js.minimize(fun, BOX, polish=polish, **options) for polish in (False, True))
        assert (fine.njev > 0).all()
        assert fine.success.all()
        assert (fine.fun <= rough.fun).all()


def test_discrete_variables_are_held_and_a_target_ends_it():
    space = {"n": js.Integer(3, 3), "x": js.Real(-5, 5, 6)}
    result = js.minimize(lambda p: jnp.sum((p["x"] - p["n"]) ** 2), space, max_generations=1, target=1e-6)
    assert (result.status, result.success) == (js.Status.TARGET, True)
    assert 0 < result.njev < 30


def unrolled(x):
    return jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * y, 1 + x[0] ** 2)


@pytest.mark.parametrize(
    ("fun", "bounds"),
    [(unrolled, BOX), (js.noisy(lambda key, x: x[0]), BOX), (jnp.sum, js.Integer(0, 9, 2))],
)
def test_with_no_gradient_it_is_skipped_unless_asked_for(fun, bounds):
    result = js.minimize(fun, bounds, max_evaluations=160)
    assert (result.nfev, result.njev) == (160, 0)
    with pytest.raises(TypeError, match="polish=True needs a gradient"):
        js.minimize(fun, bounds, polish=True)


def test_through_host_it_takes_differences_if_asked_and_counts_every_call(x64):
    seen = []

    def logged(x):
        seen.append(x)
        return optimize.rosen(x)

    expected = optimize.minimize(optimize.rosen, np.zeros(4), bounds=BOX, tol=1e-14)
    options = {"method": "random", "max_evaluations": 2000, "record": "swarm"}
    result = js.minimize(js.host(logged), BOX, polish=True, **options)
    assert len(seen) == result.nfev == len(result.to_frame()) <= 2000
    assert result.njev > 0
    assert result.fun == min(map(optimize.rosen, seen)) == pytest.approx(expected.fun, rel=1e-7)
    assert -2 <= np.min(seen) <= np.max(seen) <= 0.7
    assert js.minimize(js.host(optimize.rosen), BOX, max_evaluations=160).njev == 0
    with pytest.raises(TypeError, match="need a budget of at least 50 evaluations"):
        js.minimize(js.host(optimize.rosen), BOX, max_evaluations=49, polish=True)


def test_it_starts_from_a_known_point_and_stops_at_the_target(x64):
    known = [np.full(4, 0.3)], [4 * 0.01**2]
    options = {"method": "random", "max_evaluations": 400, "target": 1e-12}
    result = js.minimize(lambda x: np.sum((x - 0.31) ** 2), BOX, known=known, polish=True, **options)
    assert (result.status, result.success) == (js.Status.TARGET, True)
    assert result.nfev < 400


def test_an_accelerators_blocks_give_the_same_polish(x64):
    def run(platform):
        with tuned_for(platform):
            return js.minimize(VALLEY, BOX, method="random", max_evaluations=100, runs=3, polish=True)

    blocks, steps = run("gpu"), run("cpu")
    assert blocks.njev.tolist() == steps.njev.tolist() == [20] * 3
    np.testing.assert_allclose(blocks.x, steps.x, rtol=1e-6)


def test_a_second_call_compiles_nothing(compiles):
    def run(centre, seed):
        return js.minimize(
            lambda x, c: jnp.sum(jax.nn.relu(x - c) + x**2), BOX, args=(centre,), seed=seed, max_evaluations=500
        )

    run(0.1, 0)
    compiles.clear()
    assert int(run(-0.9, 1).njev) > 0
    assert not compiles


def test_its_chunks_change_nothing(monkeypatch):
    def run():
        return js.minimize(VALLEY, BOX, method="random", max_generations=2, runs=3, polish=True)

    usual = run()
    monkeypatch.setattr(Pace, "steps", lambda *_: 1)
    chex.assert_trees_all_equal(usual, run())


@pytest.mark.parametrize("status", [js.Status.MAX_TIME, js.Status.INTERRUPTED])
def test_a_time_limit_or_ctrl_c_stops_it_and_keeps_its_work(monkeypatch, status):
    advance, chunks = CompiledPolish.advance, []
    clock = types.SimpleNamespace(monotonic=time.monotonic, perf_counter=time.perf_counter)

    def one_step_then_stop(*inputs):
        chunks.append(1)
        if len(chunks) == 6 and status == js.Status.INTERRUPTED:
            raise KeyboardInterrupt
        if len(chunks) == 5 and status == js.Status.MAX_TIME:
            clock.monotonic = lambda: time.monotonic() + 1e6
        return advance(*inputs)

    monkeypatch.setattr(engine_run, "time", clock)
    monkeypatch.setattr(Pace, "steps", lambda *_: 1)
    monkeypatch.setattr(CompiledPolish, "advance", one_step_then_stop)
    options = {"method": "random", "max_generations": 2, "max_time": 1e5}
    rough, result = (js.minimize(VALLEY, BOX, polish=polish, **options) for polish in (False, True))
    assert (result.status, result.njev, result.nfev) == (status, 5, rough.nfev + 5)
    assert result.fun < rough.fun
    assert float(result.fun) == pytest.approx(float(VALLEY(result.x)), rel=1e-5)


def outside_spheres(count):
    """A constraint as a Python loop writes it. Only the last sphere, about the origin, is in the way."""
    centres = [*np.random.default_rng(0).uniform(3, 5, (count - 1, 3)).tolist(), (0, 0, 0)]

    def depth(x):
        deepest = -np.inf
        for a, b, c in centres:
            deepest = jnp.maximum(deepest, 1 - (x[0] - a) ** 2 - (x[1] - b) ** 2 - (x[2] - c) ** 2)
        return deepest

    return depth


def test_an_unrolled_loop_is_polished_to_its_optimum(x64):
    options = {"method": js.qpso(8), "max_evaluations": 1000, "polish": True, "constraints": outside_spheres(25)}
    result = js.minimize(lambda x: jnp.sum((x - np.array([0.3, 0.4, 0])) ** 2), [(-2, 2)] * 3, **options)
    np.testing.assert_allclose(result.x, [0.6, 0.8, 0], atol=1e-5)


@pytest.mark.parametrize("jacobian", [False, True])
def test_its_slopes_agree_with_jaxs_and_compile_to_a_program_that_is_no_longer_than_the_loop(jacobian, x64):
    space = Space([(-2, 2), (0.5, 2), (-2, 2)])
    point = np.array([0.0, 0.5, 1.5])
    depth = outside_spheres(40)
    evaluator = compile_objective(Objective(depth, read_constraints(lambda x: x**3)), space)
    compiled = slopes_of(space, evaluator, True, jacobian).lower(space, evaluator, point).compile()
    found = compiled(space, evaluator, point)
    assert found.fitness.value == pytest.approx(1.5)
    np.testing.assert_allclose(found.gradient, 2 * point, atol=2e-5)
    if jacobian:
        np.testing.assert_allclose(found.jacobian, np.diag(3 * point**2), atol=2e-5)
    assert len(compiled.as_text().splitlines()) < 4 * evaluator.functions.length


def test_an_ample_budget_is_polished_only_where_restarts_have_not_confirmed_the_best():
    def fun(x, ripple):
        return jnp.sum((x - 1) ** 2) + (x[0] - x[1]) ** 2 + ripple * jnp.sin(1e3 * x[0] * x[1])

    smooth, rugged = (js.minimize(fun, [(-5, 5)] * 2, args=(each,), max_evaluations=4000) for each in (0.0, 50.0))
    assert (smooth.njev, smooth.nfev) == (0, 4000)
    assert 0 < rugged.njev <= 200
    assert rugged.nfev <= 4000
