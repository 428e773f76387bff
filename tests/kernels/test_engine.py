"""Whole searches in a kernel, against XLA's loop."""

import os
import re
import stat
import subprocess
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.engine.compiled import kernel
from jaxswarm.kernels import c_kernel, cuda_kernel, elementwise
from jaxswarm.kernels.cuda_kernel import CudaKernel, compile_to_ptx, find_nvrtc

BOX = [(-5, 5)] * 5
QPSO = {"method": js.qpso(12), "max_generations": 40, "runs": 3}
METHODS = [name for name in js.method_names() if name not in ("auto", "cma-es")]


def wavy(x):
    return jnp.sum((x - 1) ** 2 - 3 * jnp.cos(2 * x))


@pytest.fixture
def sources(monkeypatch):
    """The source of each kernel that runs."""
    seen = []
    call = c_kernel.CKernel.__call__
    monkeypatch.setattr(c_kernel.CKernel, "__call__", lambda self, *args: seen.append(self.source) or call(self, *args))
    return seen


@pytest.fixture
def on_an_emulated_gpu(monkeypatch, emulated):
    """Call a function with CUDA as the target. NVRTC must compile the source too."""

    def checked(graph):
        made = emulated(graph)
        if find_nvrtc() is not None:
            compile_to_ptx(find_nvrtc(), made.writer.source())
        return made

    def call(function):
        with monkeypatch.context() as patch:
            patch.setattr(kernel, "_is_on_gpu", lambda: True)
            patch.setattr(kernel, "CudaKernel", checked)
            patch.setattr(kernel.Pace, "steps", lambda *_: 20)  # by the clock, each step would be a chunk
            return function()

    return call


@pytest.fixture
def assert_same_search(on_an_emulated_gpu):
    """Hold every point and value of a search against XLA's, in C and in CUDA."""

    def check(fun, bounds, rtol=1e-7, cuda=True, **options):
        def search(engine):
            result = js.minimize(fun, bounds, engine=engine, runs=2, record="swarm", polish=False, **options)
            return result.history, result.x, result.fun, result.violation, result.nfev, result.status

        expected = search("xla")
        for found in [search("kernel"), *([on_an_emulated_gpu(lambda: search("kernel"))] if cuda else [])]:
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol, rtol), found, expected)

    return check


@pytest.mark.parametrize("name", METHODS)
def test_each_method_takes_xlas_first_generations(assert_same_search, x64, name):
    # ESSQGA steers by the sign of a chromosome's gain, which for one that has not turned is a rounding error.
    settings = {"rotation_rate": 1} if name == "essqga" else {}
    assert_same_search(wavy, BOX, method=js.method(name, population=12, **settings), max_generations=4)


@pytest.mark.parametrize("name", ["pso", "som-qpso2", "spso-2011", "clpso"])
def test_immediate_updating_takes_xlas_first_rounds(assert_same_search, x64, name):
    method = js.method(name, population=9, updating="immediate")
    constraints = (lambda x: 2 - x[0] * x[1]) if name == "pso" else None
    assert_same_search(wavy, BOX, method=method, max_evaluations=70, constraints=constraints)


def design(p):
    return wavy(p["x"]) * p["rate"] + p["n"] + p["kind"] + jnp.sum(p["order"] * jnp.arange(4)) + p["flags"].sum()


MIXED = {
    "x": js.Real(-5, 5, shape=(2,)),
    "rate": js.Real(0.1, 10, log=True),
    "n": js.Integer(1, 9),
    "kind": js.Choice([0.5, 2.0, 7.0]),
    "order": js.Permutation(4),
    "flags": js.Binary(3),
}

SEARCHES = {
    "constraints": (wavy, BOX, {"constraints": [lambda x: 1 - x[:2], js.Equal(lambda x: x.sum() - 4)]}),
    "mixed variables": (design, MIXED, {}),
    "no bounds": (wavy, None, {"x0": np.arange(1.0, 6)}),
    "noise": (js.noisy(lambda key, x: wavy(x) + jax.random.normal(key)), BOX, {"max_generations": 30}),
    "NaN": (lambda x: jnp.sum(jnp.sqrt(x) * x), BOX[:2], {}),
    "a target and patience": (wavy, BOX, {"target": 8.0, "patience": 2, "max_generations": 12}),
    "as many points as variables": (js.problem("ackley", dim=12).rotated(0), [(-5, 5)] * 12, {}),
    "more than shared memory holds": (wavy, [(-5, 5)] * 300, {"max_generations": 2}),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_each_kind_of_problem_takes_xlas_first_generations(assert_same_search, x64, name):
    fun, bounds, options = SEARCHES[name]
    assert_same_search(fun, bounds, **{"method": js.pso(12), "max_generations": 5} | options)


@pytest.mark.parametrize("name", ["griewank", "bbob-f12", "bbob-f21", "cec2017-f20", "cec2022-f11", "yao-f12"])
def test_built_in_problems_have_xlas_values_in_float32(assert_same_search, name):
    pytest.importorskip({"bbob": "bbobax", "cec2": "minionpy"}.get(name[:4], "jax"))
    problem = js.problem(name, dim=10)
    assert_same_search(problem, problem.bounds, 2e-4, cuda=False, method=js.method("random"), max_generations=2)


def assert_identical(first, second):
    jax.tree.map(np.testing.assert_array_equal, jax.tree.leaves(first), jax.tree.leaves(second))


def test_a_run_has_the_same_bits_whatever_its_chunks_and_its_neighbours(tmp_path):
    def search(**options):
        return js.minimize(wavy, BOX, engine="kernel", **QPSO | options)

    whole = search()
    assert_identical(search(callback=lambda _: False), whole)
    assert_identical(search(runs=None), jax.tree.map(lambda leaf: leaf[0], whole))
    path = tmp_path / "run.npz"
    assert search(checkpoint=path, callback=lambda result: result.nit[0] == 9).nit[0] == 9
    assert_identical(search(checkpoint=path), whole)


def test_a_later_call_does_not_take_the_pace_of_the_last_runs_left(monkeypatch):
    """Its first chunk would be many times too long for Ctrl-C and `max_time`."""
    noted = []
    monkeypatch.setattr(kernel.Pace, "note", lambda pace, *_: noted.append(pace))
    result = js.minimize(wavy, BOX, engine="kernel", patience=3, callback=lambda _: False, **QPSO)
    assert result.nit.min() < result.nit.max()
    assert noted.count(noted[0]) == result.nit.min() + 1


def test_a_checkpoint_that_began_under_xla_goes_on_there(tmp_path, sources):
    options = QPSO | {"checkpoint": tmp_path / "run.npz"}
    js.minimize(wavy, BOX, engine="xla", callback=lambda result: result.nit[0] == 9, **options)
    assert js.minimize(wavy, BOX, **options).nit[0] == 40
    assert not sources


def test_a_fit_takes_xlas_first_steps(x64, on_an_emulated_gpu):
    def fit(engine):
        residuals = lambda p: p[0] * jnp.exp(-p[1] * np.arange(9.0)) - 3 / np.arange(1.0, 10)  # noqa: E731
        return js.least_squares(residuals, [(0, 9)] * 2, engine=engine, max_generations=4, record="swarm").history

    for found in (fit("kernel"), on_an_emulated_gpu(lambda: fit("kernel"))):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-7), found, fit("xla"))


def test_a_study_has_xlas_runs_and_curves(x64, sources, on_an_emulated_gpu):
    problems = {"name": ["sphere", "griewank"], "dim": 3, "shift": [1, 2], "target_error": 50}
    study = {"runs": 3, "max_generations": 8, "methods": {"name": "pso", "population": 9, "c1": [1, 2]}}
    study["problems"] = [problems, {"name": "ackley", "dim": 3, "shift": [1, 2], "pool": True}]
    expected = js.sweep(study | {"engine": "xla"})
    assert not sources
    study["engine"] = "kernel"
    for found in (js.sweep(study), on_an_emulated_gpu(lambda: js.sweep(study))):
        for table in ("runs", "curves"):
            pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), rtol=1e-7)
    assert sources


def test_a_wrong_translation_gives_no_wrong_value(monkeypatch):
    def fun(x):
        return jnp.sum(jnp.cosh(x - 1))

    monkeypatch.setitem(elementwise.TEMPLATES, "cosh", {"f": "{0} * {0} - 5"})
    result = js.maximize(lambda x: -fun(x), BOX, engine="kernel", **QPSO)
    assert (result.history.fun[:, -2] > 0).all()
    np.testing.assert_allclose(result.fun, -jax.vmap(fun)(result.x), rtol=1e-6)


def test_new_numbers_and_more_runs_compile_no_kernel(monkeypatch):
    def search(shift, **options):
        return js.minimize(lambda x: wavy(x - shift), BOX, engine="kernel", **QPSO | options)

    search(0.5)
    monkeypatch.setattr(c_kernel.Compiler, "build", None)
    result = search(1.5, runs=5, seed=1, method=js.qpso(12, beta=js.linear(0.9, 0.4)), max_generations=50)
    np.testing.assert_allclose(result.fun, jax.vmap(wavy)(result.x - 1.5), rtol=1e-5)


def test_no_text_of_the_users_reaches_the_source(sources):
    def secret(p):
        with jax.named_scope("secret"):
            return jax.jit(wavy)(jax.ad_checkpoint.checkpoint_name(p["secret */"], "secret"))

    js.minimize(secret, {"secret */": js.Real(-5, 5, shape=(3,))}, engine="kernel", **QPSO)
    assert sources
    assert "secret" not in "".join(sources)


def test_a_kernel_is_built_in_a_private_folder_that_is_then_deleted(monkeypatch):
    folders = {}
    run = subprocess.run

    def spied(command, **options):
        folder = Path(command[command.index("-o") + 1]).parent
        folders[folder] = stat.S_IMODE(folder.stat().st_mode)
        return run(command, **options)

    monkeypatch.setattr(subprocess, "run", spied)
    js.minimize(lambda x: jnp.sum(jnp.arcsinh(x) ** 2), BOX, engine="kernel", **QPSO)
    assert set(folders.values()) == {0o700}
    assert not any(map(Path.exists, folders))


def test_the_callers_subnormal_numbers_survive_a_kernel():
    js.minimize(wavy, BOX, engine="kernel", **QPSO | {"runs": None})
    assert np.finfo(float).tiny / np.float64(4) > 0


@pytest.mark.parametrize(
    ("fun", "options", "is_chosen"),
    [
        (wavy, {}, True),
        (lambda x: jnp.sum(jax.lax.lgamma(x + 6)), {}, False),
        (lambda x: jnp.sum(np.ones((500, 5)) @ x), {}, False),
        (lambda x: jax.lax.top_k(jnp.abs(np.arange(100.0) - x[0]), 3)[0].sum(), {}, False),
        (wavy, {"method": js.method("l-shade", population=12)}, False),
    ],
)
def test_the_default_takes_the_kernel_only_where_it_is_faster(sources, fun, options, is_chosen):
    assert js.minimize(fun, BOX, **QPSO | options).success.all()
    assert bool(sources) == (is_chosen and c_kernel.find_compiler().is_tuned)


def test_the_long_loops_of_a_step_become_vector_instructions(sources, dtype):
    compiler = c_kernel.find_compiler()
    if not compiler.is_tuned:
        pytest.skip("only gcc is asked")
    js.minimize(wavy, [(-5, 5)] * 20, engine="kernel", method=js.method("som-qpso1"), max_generations=1)
    command = [*compiler.command, "-x", "c", "-", "-c", "-o", os.devnull, *compiler.flags, "-fopt-info-vec-optimized"]
    report = subprocess.run(command, input=sources[-1], capture_output=True, text=True, check=True).stderr
    vectorised = set(map(int, re.findall(r":(\d+):\d+: optimized", report)))
    lines = ["", *sources[-1].splitlines()]
    loops = [range(start, lines.index("}", start)) for start, line in enumerate(lines) if "lane < 16;" in line]
    long_loops = [loop for loop in loops if len(loop) > 20]
    assert len(long_loops) >= 3
    assert all(vectorised.intersection(loop) for loop in long_loops)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_without_a_compiler_xla_serves(monkeypatch, compiler):
    def fun(x):
        return jnp.sum(jnp.cbrt(x) ** 2)

    monkeypatch.setenv("CC", compiler)
    assert_identical(js.minimize(fun, BOX, **QPSO), js.minimize(fun, BOX, engine="xla", **QPSO))
    with pytest.raises(ValueError, match="no C compiler"):
        js.minimize(fun, BOX, engine="kernel", **QPSO)


def test_where_a_kernel_does_not_compile_xla_serves(monkeypatch):
    def fun(x):
        return jnp.sum(jnp.sinh(x) ** 2)

    monkeypatch.setitem(elementwise.TEMPLATES, "sinh", {"f": "no C"})
    assert_identical(js.minimize(fun, BOX, **QPSO), js.minimize(fun, BOX, engine="xla", **QPSO))
    with pytest.raises(ValueError, match="does not compile"):
        js.minimize(fun, BOX, engine="kernel", **QPSO)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda **o: js.minimize(lambda x: jax.lax.lgamma(x).sum(), BOX, **QPSO, **o), "the operation lgamma"),
        (lambda **o: js.minimize(wavy, js.Real(0, 1, shape=(10**6,)), **QPSO, **o), "MiB of arrays for a run"),
        (lambda **o: js.minimize(js.host(np.sum), BOX, **o), "js.host"),
        (lambda **o: js.pareto(lambda x: x[:2], BOX, **o), "several objectives"),
        (lambda **o: jax.jit(lambda: js.minimize(wavy, BOX, **QPSO, **o).x)(), "under jit or vmap"),
        (lambda **o: js.plan({"methods": "cma-es", "problems": "sphere", **o}), r"\(for cma-es on sphere"),
    ],
)
def test_what_a_kernel_cannot_take_is_refused_by_name(call, named):
    with pytest.raises((ValueError, TypeError), match=f'engine="kernel".*{named}'):
        call(engine="kernel")


def test_an_unknown_engine_is_refused():
    with pytest.raises(ValueError, match=r"unknown engine 'kernal'.*kernel"):
        js.minimize(wavy, BOX, engine="kernal")


def test_the_launch_is_lowered_for_a_gpu(graph_of, monkeypatch):
    if find_nvrtc() is None:
        pytest.skip("NVRTC is not installed")
    x = np.ones((3, 20_000), np.float32)
    made = CudaKernel(graph_of(jnp.cos, x)[0])
    made.compile()
    monkeypatch.setattr(cuda_kernel, "usable_devices", lambda: [types.SimpleNamespace(core_count=132)])
    traced = jax.jit(lambda *inputs: made.launch(inputs, 3)).trace(np.zeros(4, np.uint32), np.ones(3, bool), x)
    assert [each.shape for each in traced.out_info] == [(3,), (3, 20_000), (3, 1, 20_000)]
    assert "grid_x = 3" in traced.lower(lowering_platforms=("cuda",)).as_text()
