"""Calls that must not hang, crash or mislead."""

import contextlib
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.backend.versions import enable_x64
from jaxswarm.cli import main
from jaxswarm.engine import generation
from jaxswarm.engine.compiled import memory

BOX = [(-5, 5)] * 3
SHORT = {"method": js.qpso(10), "max_generations": 30}


def sphere(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("call", "size"),
    [
        ({"method": js.pso(10**9)}, "1,000,000,000 points"),
        ({"runs": 10**7}, "10,000,000 runs"),
        ({"bounds": [(0, 1)] * 10**6, "runs": 9}, "1,000,000 variables"),
        ({"bounds": js.Real(0, 1, 10**13)}, "10,000,000,000,000 variables"),
        ({"fun": lambda x: jnp.sort(x[0] * jnp.arange(10**8) % 7)[5], "method": "pso"}, "40 points"),
        ({"fun": js.host(sphere), "method": js.pso(10**7), "max_generations": 1}, "10,000,000 points"),
    ],
)
def test_what_cannot_fit_is_refused_with_its_size(call, size, monkeypatch):
    monkeypatch.delattr(generation, "first_states")
    monkeypatch.setattr(memory, "_available_bytes", lambda: 2**32)
    with pytest.raises(ValueError, match=f"{size}.*GiB"):
        js.minimize(**{"fun": sphere, "bounds": BOX} | call)


@pytest.mark.parametrize(
    "start",
    [
        lambda fun, size: js.pareto(fun, BOX, size=size),
        lambda fun, size: js.pareto(js.host(fun), BOX, size=size),
        lambda fun, size: jax.jit(lambda seed: js.pareto(fun, BOX, size=size, seed=seed))(0),
        lambda fun, size: js.Optimizer("auto", BOX, size=size),
        lambda fun, size: js.sweep({"methods": ["nsga-ii"], "problems": [{"name": "zdt1", "size": size}]}),
    ],
    ids=["plain", "host", "jit", "optimizer", "study"],
)
def test_a_front_that_cannot_fit_is_refused_with_its_size(start, monkeypatch):
    monkeypatch.delattr(generation, "first_states")
    monkeypatch.setattr(memory, "_available_bytes", lambda: 2**32)
    with pytest.raises(ValueError, match=r"front of size 1,000,000,000.*GiB"):
        start(lambda x: (x[0], -x[0]), 10**9)


def test_neighbours_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match=r"1,000,000,000,000 neighbours.*GiB"):
        js.minimize(sphere, BOX, method=js.pso(topology=js.parts.RandomNeighbours(10**12)))


def test_a_large_history_ends_with_the_last_batch_that_ran():
    result = js.minimize(sphere, BOX, method=js.qpso(10), max_evaluations=4 * 10**8, target=1e-3, record="best")
    assert result.history.fun.shape == (result.nit + 1,)
    assert (result.history.fun[-1], result.history.nfev[-1]) == (result.fun, result.nfev)


def test_the_default_takes_more_variables_than_the_root_of_an_int32():
    optimizer = js.Optimizer("auto", js.Real(0, 1, 50_000))
    assert jax.eval_shape(lambda: optimizer.step(optimizer.init(0), sphere))[0].batch.shape[1] == 50_000


def test_an_optimizer_or_a_study_that_cannot_fit_is_refused(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(memory, "_available_bytes", lambda: 2**32)
    with pytest.raises(ValueError, match="1,000,000,000 points"):
        js.Optimizer(js.pso(10**9), BOX, max_generations=0)
    study = 'methods = {name = "pso", population = 200}\nproblems = {name = "sphere", dim = 1e6}'
    (tmp_path / "s.toml").write_text(study)
    assert main(["run", str(tmp_path / "s.toml"), "--dry-run"]) == 2
    assert "GiB" in capsys.readouterr().err


@pytest.mark.slow
def test_a_limit_on_address_space_counts(python):
    python("""
        import resource, pytest, jax, jaxswarm as js
        jax.devices()
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
        with pytest.raises(ValueError, match="GiB"):
            js.minimize(lambda x: x[0], [(0, 1)] * 100, method=js.pso(10**6), max_generations=1)
    """)


@contextlib.contextmanager
def globally(name, value):
    before = jax.config.values[name]
    jax.config.update(name, value)
    try:
        yield
    finally:
        jax.config.update(name, before)


@pytest.mark.parametrize(
    "setting",
    [
        lambda: enable_x64(True),
        pytest.param(lambda: globally("jax_disable_jit", True), marks=pytest.mark.slow),
        lambda: globally("jax_transfer_guard", "disallow"),
        lambda: globally("jax_default_prng_impl", "rbg"),
    ],
    ids=["x64", "disable_jit", "transfer_guard", "rbg"],
)
def test_jaxs_settings_do_not_break_a_run(setting, tmp_path):
    with setting():
        with jax.transfer_guard("allow"):
            key = jax.random.PRNGKey(0)
        result = js.minimize(sphere, BOX, **SHORT, runs=3, seed=key, checkpoint=tmp_path / "run")
        assert "3 succeeded" in repr(result)
        assert np.asarray(result.best().fun) < 0.1
        assert result.fun.dtype == jnp.result_type(float)
        optimizer = js.Optimizer(js.qpso(10), BOX)
        xs, state = optimizer.ask(optimizer.init(key))
        js.save(tmp_path / "state", optimizer.tell(state, np.asarray(xs)[:, 0])[0])
        assert np.asarray(optimizer.result(js.restore(tmp_path / "state", state)).nfev) == 10
        study = {"runs": 2, "max_generations": 3, "methods": js.qpso(10), "problems": {"name": "sphere", "dim": 3}}
        assert len(js.sweep(study).runs) == 2


def test_auto_and_constraints_under_strict_promotion():
    with globally("jax_numpy_dtype_promotion", "strict"):
        result = js.minimize(sphere, BOX, constraints=lambda x: 1 - x[0], max_evaluations=3000)
    assert float(result.fun) == pytest.approx(1, abs=1e-2)


def test_a_compiled_objective_that_raises_keeps_the_best_so_far():
    import equinox

    def fun(x):
        return equinox.error_if(sphere(x), sphere(x) < 0.01, "too many steps")

    with pytest.raises(Exception, match="throw=False") as raised:
        js.minimize(fun, BOX, **SHORT)
    assert float(raised.value.result.fun) == pytest.approx(float(sphere(raised.value.result.x)))


@dataclasses.dataclass(frozen=True)
class Diverged(Exception):
    step: int


def test_a_frozen_exception_arrives_as_itself():
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) > 12:
            raise Diverged(13)
        return x[0]

    with pytest.raises(Diverged) as raised:
        js.minimize(js.host(fun), BOX, **SHORT)
    assert (raised.value.step, raised.value.result.nfev) == (13, 12)
    with pytest.raises(Diverged):
        js.minimize(fun, BOX)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: js.minimize(sphere, BOX, maxiter=10), "'max_generations'"),
        (lambda: js.maximize(sphere, BOX, constraint=sphere), "'constraints'"),
        (lambda: js.minimize(sphere, BOX, popsize=10), r"js.auto\(population"),
        (lambda: js.Optimizer("pso", BOX, maxfev=10), "'max_evaluations'"),
        (lambda: js.pso(inertai=0.7), "'inertia'"),
        (lambda: js.pso(w=0.7), "'inertia'"),
        (lambda: js.qpso(topolgy="ring"), "'topology'"),
        (lambda: js.parts.QuantumWell(bta=1), "'beta'"),
        (lambda: js.auto(zzz=1), "It takes: population, hops"),
        (lambda: js.minimize(lambda x: sphere(x, seed=1), BOX, seed=1), r"^sphere\(\) got .* 'seed'"),
    ],
)
def test_a_wrong_keyword_is_told_the_right_one(call, hint):
    with pytest.raises(TypeError, match=hint):
        call()


def test_a_plateau_and_a_staircase_are_not_blamed_on_float32(dtype):
    def message(offset, scale, step):
        def fun(x, offset, scale, step):
            return offset + scale * jnp.where(step, jnp.floor(sphere(x)), sphere(x))

        return js.minimize(fun, BOX, args=(offset, scale, step), method=js.qpso(10), max_generations=200).message

    for offset in (1e30, 0.0, 1.0):
        assert "Every value was equal" in message(offset, 0.0, False)
        assert ("Rounding hides" in message(offset, 0.0, False)) == (offset == 1e30)
    for offset in (0.0, 3.0, 1e5):
        assert message(offset, 1.0, True) == "Reached the limit on generations."
    assert "float32" not in message(100.0, 1.0, False)
    assert ("float32" in message(1e7, 1.0, False)) == (dtype == np.float32)
