import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxswarm as js
from jaxswarm.engine import generation
from jaxswarm.engine.compiled.chunks import Pace

BOX = [(-5, 5)] * 3
swarm_minimize = functools.partial(
    js.minimize, method="qpso"
)  # where the method is beside the point: it compiles faster


def sphere(x):
    return jnp.sum(x**2)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def test_each_run_of_a_batch_stops_on_its_own():
    result = js.minimize(sphere, BOX, method="qpso", runs=9, target=1e-5, max_generations=500, record="swarm")
    history, size = jax.device_get(result.history), result.history.x.shape[2]
    assert (result.status == js.Status.TARGET).all()
    assert len(set(result.nit.tolist())) > 1
    assert history.fun.shape == history.nfev.shape == (9, 501)
    for run, nit in enumerate(result.nit.tolist()):
        assert history.fun[run, nit - 1] > 1e-5 >= result.fun[run]
        assert (history.fun[run, nit:] == result.fun[run]).all()
        assert history.nfev[run].tolist() == [size * (min(t, nit) + 1) for t in range(501)]
        assert result.nfev[run] == size * (nit + 1)
    np.testing.assert_allclose(history.values, (history.x**2).sum(-1), rtol=1e-5)
    np.testing.assert_array_equal(history.fun, np.minimum.accumulate(history.values.min(-1), axis=1))
    assert result.best().fun == result.fun.min()
    assert result.best().history.fun.shape == (501,)
    assert result.message == ["Reached the target."] * 9


@pytest.mark.parametrize(
    ("limits", "status", "nit"),
    [
        ({"max_generations": 0}, js.Status.MAX_GENERATIONS, 0),
        ({"max_generations": 7, "max_evaluations": 1e6}, js.Status.MAX_GENERATIONS, 7),
        ({"max_generations": 7, "max_evaluations": 39}, js.Status.MAX_EVALUATIONS, 2),
        ({"max_evaluations": 10}, js.Status.MAX_EVALUATIONS, 0),
        ({"patience": 20}, js.Status.PATIENCE, 20),
        ({"target": 1.0}, js.Status.TARGET, 0),
        ({}, js.Status.MAX_GENERATIONS, 1000),
    ],
)
def test_stopping_on_a_constant(limits, status, nit):
    result = js.minimize(lambda x: 1.0, BOX, method=js.qpso(10), **limits)
    assert (js.Status(result.status), result.nit, result.nfev) == (status, nit, 10 * (nit + 1))
    assert result.success == (status == js.Status.TARGET)
    assert "float32" not in result.message


@pytest.mark.parametrize(("value", "words"), [(np.nan, "NaN"), (np.inf, "infinite"), (2.0, "target was not")])
def test_failure_says_why(value, words):
    result = swarm_minimize(lambda x, value: value, BOX, args=(value,), target=0, max_generations=5)
    assert not result.success
    assert words in result.message


def test_the_message_says_when_float32_stopped_a_run(dtype):
    result = js.minimize(lambda x: sphere(x) + 1e7, BOX, patience=30)
    assert ("jax_enable_x64" in result.message) == (dtype == np.float32) != result.success


@pytest.mark.slow
def test_an_offset_changes_nothing(x64):
    for offset in (0, 100):
        assert np.abs(js.minimize(lambda x, c: sphere(x) + c, BOX, args=(float(offset),)).x).max() < 1e-6


def test_optima_on_a_wall_and_beside_nan():
    assert float(js.minimize(jnp.sum, [(1, 2)] * 5).fun) == pytest.approx(5, rel=3e-7)
    assert js.minimize(lambda x: jnp.sqrt(x[0]), [(-1, 1)]).fun < 1e-4


def test_results_repeat_whatever_the_chunks(monkeypatch):
    def run():
        return swarm_minimize(lambda x: jnp.floor(sphere(x)), BOX, runs=3, seed=4, max_generations=1500)

    usual = run()
    monkeypatch.setattr(Pace, "steps", lambda *_: 1)
    chex.assert_trees_all_equal(usual, run())


def test_a_run_does_not_depend_on_the_others(x64):
    one, few, many = (
        swarm_minimize(sphere, BOX, runs=runs, max_generations=5, polish=False).x for runs in (None, 2, 7)
    )
    np.testing.assert_allclose(few, many[:2], rtol=1e-9)
    np.testing.assert_allclose(one, many[0], rtol=1e-9)


def test_runs_are_sharded_over_devices(python):
    code = """
        import jax, jaxswarm as js
        from jaxswarm.engine.compiled.chunks import ChunkProgram
        jax.config.update("jax_enable_x64", True)
        used, advance = set(), ChunkProgram.__call__
        def spy(*inputs):
            outputs = advance(*inputs)
            used.update(outputs[0].batch.devices())
            return outputs
        ChunkProgram.__call__ = spy
        shift = jax.device_put(jax.numpy.ones(3), jax.devices()[0])
        options = {"args": (shift,), "runs": 7, "target": 0.1, "max_generations": 99, "method": js.qpso(8)}
        result = js.minimize(lambda x, s: ((x - s) ** 2).sum(), [(-5, 5)] * 3, engine="xla", **options)
        assert len(used) == jax.device_count()
        print(result.nit.tolist(), result.history.fun[:, :9].round(9).tolist())
    """
    assert python(code, JAX_NUM_CPU_DEVICES="3") == python(code, JAX_NUM_CPU_DEVICES="1")


def test_a_plain_call_and_a_traced_one_agree(x64):
    def run(seed):
        return js.minimize(
            sphere, BOX, method="qpso", seed=seed, runs=3, target=0.05, max_generations=12, record="swarm"
        )

    chex.assert_trees_all_close(run(1), jax.jit(run)(1), jax.jit(lambda: run(1))(), rtol=1e-8)


@pytest.mark.slow
def test_vmap_over_data_closures_bounds_and_coefficients():
    centres = jnp.array([[1.0, 2, 3], [-1, 0, 1]])

    def mapped(function):  # one program, where `vmap` alone would compile each step of the set-up
        return jax.jit(jax.vmap(function))

    by_args = mapped(lambda c: js.minimize(distance, BOX, args=(c,), runs=2, max_evaluations=2000))(centres)
    np.testing.assert_allclose(by_args.best().x, centres, atol=1e-4)
    by_closure = jax.vmap(lambda c: swarm_minimize(lambda x: distance(x, c), BOX).x)(centres)
    np.testing.assert_allclose(by_closure, centres, atol=1e-4)
    by_bounds = mapped(lambda low: swarm_minimize(sphere, [(low, 5)]).x[0])(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(by_bounds, [1, 2], atol=1e-4)
    good, wild = mapped(lambda beta: swarm_minimize(sphere, BOX, method=js.qpso(beta=beta)).fun)(jnp.array([0.7, 9]))
    assert good < 1e-20 < wild


def test_x_carries_no_gradient():
    def outer(c):
        return js.minimize(lambda x, d: distance(x, c + d), [(c - 3, 9)], args=(c,), max_generations=50).x[0] + 3 * c

    assert jax.grad(outer)(1.0) == 3


def test_new_numbers_do_not_recompile(compiles):
    def run(seed, c, kind):
        method = js.pso(13, c1=kind(c), inertia=js.linear(0.9, c / 5))
        closure, bounds = np.full(3, float(c)), [(-9, 9 + c)] * 3
        options = {"seed": seed, "args": (float(c),), "max_generations": 300 + c, "target": -c}
        return js.minimize(lambda x, a: distance(x, closure + a), bounds, method=method, runs=4, **options)

    run(0, 1, float)
    key, first = jax.random.key(9), len(compiles)
    results = [run(1, 2, int), run(key, 1, np.float64)]
    assert len(compiles) == first > 0
    np.testing.assert_allclose([result.x[0] for result in results], [[4] * 3, [2] * 3], atol=1e-3)


def test_changed_closures_are_used():
    centre, beta = 1.0, 0.7

    def fun(x):
        return distance(x, centre)

    method = js.qpso(beta=lambda generation: beta)
    assert js.minimize(fun, BOX, method=method).fun < 1e-9
    centre = 2.0
    np.testing.assert_allclose(js.minimize(fun, BOX, method=method).x, 2, atol=1e-4)
    beta = 9.0
    assert js.minimize(fun, BOX, method=method).fun > 1e-4


def test_an_optax_schedule_equals_ours(x64):
    ours, theirs = (
        js.minimize(sphere, BOX, method=js.qpso(beta=beta), max_generations=8).x
        for beta in (js.linear(1, 0.5), optax.linear_schedule(1, 0.5, 8))
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_args_may_hold_things_that_are_not_numbers():
    result = swarm_minimize(lambda x, d: d["loss"](x - d[d["use"]]), BOX, args={"loss": sphere, "use": "c", "c": 2})
    np.testing.assert_allclose(result.x, 2, atol=1e-4)


def test_a_long_run_keeps_no_history_unless_asked():
    assert swarm_minimize(sphere, BOX, max_generations=10**7, target=1).history is None
    assert swarm_minimize(sphere, BOX, record=None, target=1).history is None


def test_a_result_prints_readably():
    text = repr(js.minimize(sphere, BOX, method="qpso", runs=3, max_generations=2))
    assert "3, of which 3 succeeded" in text
    assert "nfev: 120" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(0, 1), (2, 1)]}, r"bounds\[1\].*low is above high"),
        ({"bounds": [(0, np.inf)]}, r"bounds\[0\].*finite"),
        ({"bounds": [(np.nan, 1)]}, "finite"),
        ({"bounds": [(0, 1e38)]}, "jax_enable_x64"),
        ({"bounds": np.zeros((2, 3))}, "pair for each variable"),
        ({"bounds": []}, "pair for each variable"),
        ({"init_bounds": [(0, 9)] * 3}, r"init_bounds\[0\].*inside"),
        ({"init_bounds": [(0, 1)]}, "init_bounds"),
        ({"method": "qpso", "max_evaluations": 39}, "first batch alone takes 40"),
        ({"max_generations": 10**9}, "counter holds"),
        ({"max_evaluations": 3 * 10**9}, "counter holds"),
        ({"max_generations": -1}, "max_generations must be at least 0"),
        ({"patience": 0}, "patience must be at least 1"),
        ({"target": np.nan}, "target must be finite"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"seed": 0.5}, "seed must be"),
        ({"seed": np.arange(3)}, "pass runs="),
        ({"record": "all"}, "unknown record"),
        ({"record": "swarm", "runs": 10**5, "max_generations": 10**6}, "GiB"),
        ({"method": js.qpso}, "method must be a name"),
        ({"fun": lambda x: x}, r"shape \(3,\)"),
        ({"fun": lambda x: None}, "not NoneType"),
        ({"fun": lambda x: np.linalg.norm(x)}, "js.host"),
        ({"fun": lambda x: 1 if x[0] > 0 else 0}, "js.host"),
    ],
)
def test_bad_input_is_refused_before_any_work(arguments, message, monkeypatch):
    monkeypatch.delattr(generation, "first_states")
    with pytest.raises((ValueError, TypeError), match=message):
        js.minimize(**({"fun": sphere, "bounds": BOX} | arguments))
