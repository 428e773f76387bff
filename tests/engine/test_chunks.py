"""What a plain call asks of its device."""

import itertools
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.backend.platform import tuned_for
from jaxswarm.engine import generation
from jaxswarm.engine import run as engine_run
from jaxswarm.engine.compiled.kernel import KernelProgram

BOX = [(-5, 5)] * 3


def bowl(x):
    return jnp.sum((x - 1) ** 2)


@pytest.fixture
def traffic(monkeypatch):
    """The dispatches of compiled programs and the fetches, on a clock where a chunk takes a millisecond."""
    events = []

    def logged(name, function):
        return lambda *inputs: events.append(name) or function(*inputs)

    clock = types.SimpleNamespace(perf_counter=itertools.count(0, 1e-3).__next__, monotonic=time.monotonic)
    monkeypatch.setattr(engine_run, "time", clock)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", logged("dispatch", jax.stages.Compiled.__call__))
    monkeypatch.setattr(KernelProgram, "__call__", logged("dispatch", KernelProgram.__call__))
    monkeypatch.setattr(generation, "quick_first_states", logged("start", generation.quick_first_states))
    monkeypatch.setattr(jax, "device_get", logged("fetch", jax.device_get))
    return events


@pytest.mark.parametrize(("platform", "start"), [("cpu", ["start"]), ("gpu", [])])
def test_a_short_warm_call_is_one_chunk_and_one_fetch(platform, start, traffic, compiles):
    with tuned_for(platform):
        first = js.minimize(bowl, BOX, method=js.pso(9), max_generations=500)
        traffic.clear()
        compiles.clear()
        again = js.minimize(bowl, BOX, method=js.pso(9), max_generations=500)
        js.minimize(bowl, BOX, method=js.pso(9), max_generations=490, seed=1)
    assert traffic == [*start, "dispatch", "fetch"] * 2
    assert not compiles
    jax.tree.map(np.testing.assert_array_equal, first, again)


@pytest.mark.parametrize("engine", ["auto", "xla"])
def test_an_objective_whose_cost_depends_on_its_data_always_begins_with_one_generation(traffic, engine):
    def waits(x, turns):
        return bowl(jax.lax.fori_loop(0, turns, lambda _, y: jnp.cos(y), x))

    for _ in range(2):
        traffic.clear()
        js.minimize(waits, BOX, args=(2,), method=js.pso(9), max_generations=50, engine=engine)
        assert traffic.count("dispatch") == 2


def test_a_setting_that_changes_a_trace_changes_the_program(compiles):
    def run():
        return js.minimize(bowl, BOX, method=js.pso(9), max_generations=5)

    run()
    compiles.clear()
    with jax.default_matmul_precision("bfloat16"):
        run()
    assert compiles


def test_a_cpu_takes_the_users_products_at_its_default_precision():
    def module(platform):
        with tuned_for(platform):
            solve = jax.jit(lambda a: js.minimize(lambda x: bowl(a @ x), BOX, method="random", max_generations=1).x)
            return solve.lower(np.eye(3)).as_text()

    assert ("HIGHEST" in module("cpu")) == (jax.default_backend() != "cpu")
    assert "HIGHEST" in module("gpu")
