"""The loop as it is written for an accelerator, run on whatever device is at hand."""

import time

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.backend.platform import tuned_for
from jaxswarm.engine.compiled.chunks import Pace
from jaxswarm.engine.progress import progress_bar

BOX = [(-5, 5)] * 3


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def on(platform, fun=bowl, **options):
    with tuned_for(platform):
        return js.minimize(fun, BOX, **{"method": js.qpso(20), "runs": 3} | options)


def assert_alike(blocks, steps):
    chex.assert_trees_all_equal(*((each.nit, each.nfev, each.status) for each in (blocks, steps)))
    chex.assert_trees_all_close(blocks, steps, rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"method": js.pso(20), "record": "swarm"},
        pytest.param(
            {"method": js.method("som-qpso2", population=5), "constraints": jnp.sum, "record": None},
            marks=pytest.mark.slow,
        ),
        {"max_evaluations": 390},
    ],
)
def test_it_agrees_with_the_cpus_loop(options, x64):
    for generations in (0, 7, 31, 32, 33):
        assert_alike(*(on(name, max_generations=generations, **options) for name in ("gpu", "cpu")))


def test_runs_that_stop_inside_a_block_keep_their_counts(x64):
    blocks, steps = (on(name, max_generations=100, target=1e-3, patience=4) for name in ("gpu", "cpu"))
    assert len(set(blocks.nit.tolist())) > 1
    assert_alike(blocks, steps)


@pytest.mark.parametrize("generations", [3, pytest.param(31, marks=pytest.mark.slow), 40])
def test_under_jit_and_vmap_the_history_ends_where_the_budget_does(generations, x64):
    def run(name):
        return jax.jit(jax.vmap(lambda seed: on(name, seed=seed, max_generations=generations)))(jnp.arange(2))

    assert_alike(run("gpu"), run("cpu"))


@pytest.mark.parametrize("method", [js.pso(20), js.qpso(20)], ids=["pso", "qpso"])
def test_chunk_lengths_change_no_bit(monkeypatch, method):
    usual = on("gpu", method=method, max_generations=100)
    for length in (1, 75):
        monkeypatch.setattr(Pace, "steps", lambda *_, length=length: length)
        chex.assert_trees_all_equal(usual, on("gpu", method=method, max_generations=100))


def test_a_callback_sees_every_generation_of_a_block_and_changes_no_bit():
    seen = []
    watched = on("gpu", max_generations=40, callback=lambda result: seen.append(int(result.nit[0])))
    assert seen == list(range(41))
    chex.assert_trees_all_equal(watched, on("gpu", max_generations=40))


def test_an_objective_with_side_effects_sees_only_counted_points():
    seen = []

    def logged(x):
        jax.debug.callback(seen.append, x)
        return bowl(x)

    result = on("gpu", logged, runs=None, target=0.1)
    assert len(seen) == result.nfev < 1000
    np.testing.assert_array_less(result.fun, 0.1)


def test_the_bar_says_compiling_while_that_is_the_wait(capsys):
    def slow_to_trace(x):
        seen, deadline = "", time.monotonic() + 20
        while "compiling" not in seen and time.monotonic() < deadline:
            time.sleep(0.05)
            seen += capsys.readouterr().err
        assert "compiling" in seen
        return x

    with progress_bar(True, total=1) as bar:
        jax.jit(slow_to_trace)(1.0)
        bar.update(1)
    assert "compiling" not in capsys.readouterr().err.rpartition("\r")[2]
