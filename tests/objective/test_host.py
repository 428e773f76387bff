import decimal
import itertools
import math
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxswarm as js

BOX = [(-5, 5)] * 2
SHORT = {"method": js.qpso(10), "max_generations": 5}


class Simulator:
    """It holds a lock, so it cannot be pickled."""

    def __init__(self, fail_at=None, error=RuntimeError):
        self.lock, self.values, self.fail_at, self.error = threading.Lock(), [], fail_at, error

    def __call__(self, x):
        with self.lock:
            if len(self.values) + 1 == self.fail_at:
                raise self.error("the solver diverged")
            self.values.append(float(np.float32(optimize.rosen(x))))
            x[:] = np.nan  # simulators do write to their inputs
            return self.values[-1]


def dask_executor():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        yield client.get_executor()


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield from dask_executor()
    else:
        spawn = get_context("spawn")
        with ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(2, spawn) as pool:
            yield pool


def test_an_executor_changes_nothing(executor):
    serial, parallel = (
        js.minimize(js.host(math.dist, pool), BOX, args=([1, 2],), runs=2, **SHORT) for pool in (None, executor)
    )
    np.testing.assert_equal(vars(parallel), vars(serial))
    np.testing.assert_allclose(parallel.fun, np.linalg.norm(parallel.x - [1, 2], axis=1), rtol=1e-6)


def test_host_vectorized_and_compiled_agree(x64):
    compiled = js.minimize(lambda x: jnp.sum(x**2), BOX, runs=3, target=0.05, **SHORT)
    batches = []
    for fun in (js.host(lambda x: x @ x), js.host(lambda xs: batches.append(xs) or (xs**2).sum(1), vectorized=True)):
        result = js.minimize(fun, BOX, runs=3, target=0.05, **SHORT)
        np.testing.assert_allclose(result.history.fun, compiled.history.fun, rtol=1e-9)
    assert sum(map(len, batches)) == compiled.nfev.sum()
    assert type(batches[0]) is np.ndarray


def test_a_simulator_that_cannot_be_pickled_works_with_threads():
    simulator = Simulator()
    with ThreadPoolExecutor(4) as pool:
        result = js.minimize(js.host(simulator, pool), BOX, **SHORT)
    assert (result.nfev, result.fun) == (len(simulator.values), min(simulator.values))


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("fail_at", [7, 500])
def test_an_error_reaches_the_user_with_the_best_so_far(fail_at, threads):
    simulator = Simulator(fail_at)
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="diverged") as raised:
        js.minimize(js.host(simulator, pool if threads else None), BOX)
    result = raised.value.result
    assert (result.nfev, result.fun) == (fail_at - 1, min(simulator.values))
    assert optimize.rosen(result.x) == pytest.approx(result.fun)


def test_ctrl_c_inside_the_objective_returns_the_best_so_far():
    simulator = Simulator(95, KeyboardInterrupt)
    result = js.minimize(js.host(simulator), BOX)
    assert (result.status, result.nfev, result.fun) == (js.Status.INTERRUPTED, 94, min(simulator.values))
    with pytest.raises(KeyboardInterrupt):
        js.minimize(js.host(Simulator(1, KeyboardInterrupt)), BOX)


def test_any_objects_can_be_chosen():
    space = {"layers": js.Choice([(8,), (8, 8), None]), "f": js.Choice([math.sin, math.exp]), "c": js.Choice([0.1, 3])}

    def loss(x):
        return (x["layers"] != (8, 8)) + x["f"](0) + x["c"]

    expected = {"layers": (8, 8), "f": math.sin, "c": 0.1}
    result = js.minimize(
        js.host(loss), space, runs=2, record="swarm", x0={"layers": None, "f": math.exp, "c": 3}, **SHORT
    )
    assert result.best().x == expected
    assert result.history.x["layers"][0, 0, 0] is None
    assert "(8, 8)" in repr(result)

    optimizer = js.Optimizer("qpso", space)
    xs, state = optimizer.ask(optimizer.init(0))
    state, _ = optimizer.tell(state, [loss({name: xs[name][i] for name in xs}) for i in range(optimizer.batch_size)])
    assert optimizer.result(state).x["layers"] == (8, 8)


@pytest.mark.parametrize(
    "wrap", [js.noisy, lambda f: js.host(js.noisy(f)), lambda f: js.noisy(js.host(f))], ids=["jax", "host", "reversed"]
)
def test_every_evaluation_gets_a_fresh_key(wrap):
    def run():
        noise = wrap(lambda key, x, scale: scale * jax.random.uniform(key))
        return js.minimize(noise, BOX, args=(2.0,), runs=2, record="swarm", **SHORT).history.values

    values = run()
    assert len(np.unique(values)) == values.size == 120
    np.testing.assert_array_equal(run(), values)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.minimize(js.host(lambda x: x), BOX), r"shape \(2,\)"),
        (lambda: js.minimize(js.host(lambda x: None), BOX), "not NoneType"),
        (lambda: js.minimize(js.host(np.sum, vectorized=True), BOX), "a value for each"),
        (lambda: js.host(np.sum, executor=4), "concurrent.futures"),
        (lambda: jax.jit(lambda: js.minimize(js.host(np.sum), BOX))(), "js.host needs Python"),
        (lambda: (opt := js.Optimizer("pso", BOX)).step(opt.init(0), js.host(np.sum)), "ask and tell"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_as_a_method_of_scipy():
    seen = []
    problem = {"bounds": optimize.Bounds(-5, 5), "constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}
    expected = optimize.minimize(optimize.rosen, [0, 0], method="SLSQP", **problem)
    found = optimize.minimize(
        optimize.rosen, [0, 0], method=js.scipy_method, callback=seen.append, options={"maxiter": 300}, **problem
    )
    assert isinstance(found, optimize.OptimizeResult)
    assert found.success
    np.testing.assert_allclose(found.x, expected.x, atol=1e-2)
    np.testing.assert_allclose(seen[-1], found.x, atol=1e-6)  # the polish follows the last callback


def test_integers_do_not_overflow():
    assert js.maximize(js.host(np.prod), js.Integer(99_999, 100_000, 2), **SHORT).fun == 1e10


def test_calls_under_way_when_one_fails_are_kept():
    started, calls = threading.Barrier(2, timeout=60), iter(range(100))

    def fun(x):
        call = next(calls)
        if call < 2:
            started.wait()
        if call == 0:
            raise RuntimeError("the first one fails")
        threading.Event().wait(0.2)
        return -1.0 if call == 1 else 0.0

    with ThreadPoolExecutor(2) as pool, pytest.raises(RuntimeError) as raised:
        js.minimize(js.host(fun, pool), BOX)
    assert (raised.value.result.fun, raised.value.result.nfev) == (-1, next(calls) - 1)


@pytest.mark.parametrize("missing", [np.ma.masked, np.ma.array([-9.0], mask=True), [None]], ids=str)
def test_a_masked_or_missing_value_counts_as_nan(missing):
    result = js.minimize(js.host(lambda x: missing if x[0] < 0 else [1 + x[0]]), BOX, record="swarm", **SHORT)
    np.testing.assert_array_equal(np.isnan(result.history.values), result.history.x[..., 0] < 0)
    assert result.fun >= 1
    bounded = js.minimize(js.host(np.sum), BOX, constraints=lambda x: missing if x[0] < 0 else -1, **SHORT)
    assert bounded.x[0] >= 0

    optimizer = js.Optimizer(js.qpso(3), BOX)
    for values in ([None, 2, 3], np.ma.array([0, 2, 3], mask=[1, 0, 0])):
        assert optimizer.tell(optimizer.init(0), values)[1].fun == 2
    for values in ([None, -1, -1], np.ma.array([0, -1, -1], mask=[1, 0, 0]), js.Equal([None, 0, 0])):
        assert optimizer.tell(optimizer.init(0), [1, 2, 3], constraints=values)[1].fun == 2


def test_a_decimal_and_a_vectorized_mask_are_read():
    expected = js.minimize(js.host(lambda x: x[0] if x[0] > 0 else np.nan), BOX, **SHORT).fun
    exact = js.host(lambda x: decimal.Decimal(x[0] if x[0] > 0 else "nan"))
    for fun in (exact, js.host(lambda xs: np.ma.masked_less_equal(xs[:, 0], 0), vectorized=True)):
        assert js.minimize(fun, BOX, **SHORT).fun == expected


def test_a_batch_that_is_cut_short_is_in_the_history():
    simulator = Simulator(11)
    with pytest.raises(RuntimeError) as raised:
        js.minimize(js.host(simulator), BOX, method=js.qpso(6), max_generations=3, record="swarm")
    history = raised.value.result.history
    assert history.values[:2].ravel()[:10].tolist() == simulator.values
    assert history.nfev.tolist() == [6, 10, 10, 10]
    assert history.fun[:2].tolist() == [min(simulator.values[:6]), min(simulator.values)]


def test_a_constraint_may_have_no_entries():
    assert js.minimize(js.host(np.sum), BOX, constraints=lambda x: [-each for each in x if each < 0], **SHORT).fun >= 0


def test_a_call_that_hangs_does_not_outlast_the_time_limit():
    calls, release = itertools.count(), threading.Event()

    def simulate(x):
        if next(calls) == 14:
            release.wait(600)
        return x @ x

    js.minimize(js.host(np.sum), BOX, **SHORT)  # compile first
    with ThreadPoolExecutor(3) as pool:
        try:
            result = js.minimize(js.host(simulate, pool), BOX, max_time=3, **SHORT)
        finally:
            release.set()
    assert (result.status, result.nfev) == (js.Status.MAX_TIME, 19)


def test_a_variable_inside_a_choice_is_refused_before_any_call():
    for option, place in (({"c": js.Real(0, 1)}, r"\['c'\]"), (("svm", [js.Choice([1, 2])]), r"\[1\]\[0\]")):
        with pytest.raises(TypeError, match=rf"bounds\['model'\] has a variable inside .* values\[1\]{place},"):
            js.minimize(js.host(pytest.fail), {"model": js.Choice([None, option])})


def test_under_basinhopping_and_with_scipys_own_options():
    options = {"maxiter": 5, "method": js.qpso(10)}
    local = {"method": js.scipy_method, "bounds": [(0, 0.1)] * 2, "options": options}
    assert optimize.basinhopping(np.sum, [0, 0], niter=3, minimizer_kwargs=local, rng=0).fun == 0
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol"):
        found = optimize.minimize(np.sum, [-7, -7], **local | {"options": options | {"ftol": 1e-9}})
    assert found.x.tolist() == [0, 0]
    for callback in (lambda x: True, lambda x: next(iter([]))):
        found = optimize.minimize(np.sum, [0, 0], callback=callback, **local)
        assert (found.status, found.nit) == (js.Status.CALLBACK, 0)


@pytest.mark.slow
def test_several_runs_of_differential_evolution_compile(python):
    """On jax 0.10, a step that derived its own key never finished compiling. The alarm ends such a process."""
    python("""
        import signal, numpy as np, jaxswarm as js
        signal.alarm(300)
        result = js.minimize(js.host(np.sum), [(-5, 5)] * 4, method="de", runs=2, max_evaluations=100)
        assert result.nfev.tolist() == [100, 100]
    """)


@pytest.mark.slow
def test_scipys_one_pair_bounds_every_variable_and_its_bounds_may_be_a_constraint():
    call = {"method": js.scipy_method, "bounds": [(-2, 2)], "options": {"maxfev": 600}}
    found = optimize.minimize(lambda x: np.sum((x - [3, 3, -3]) ** 2), np.zeros(3), **call)
    np.testing.assert_allclose(found.x, [2, 2, -2], atol=1e-3)
    found = optimize.minimize(lambda x: np.sum((x - 3) ** 2), np.zeros(3), constraints=optimize.Bounds(-1, 1), **call)
    np.testing.assert_allclose(found.x, 1, atol=1e-3)
