"""Studies as an accelerator runs them: several objectives in one batch, and programs compiled ahead."""

import sys
import threading
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.backend.platform import tuned_for
from jaxswarm.backend.programs import ProgramCache
from jaxswarm.engine import run
from jaxswarm.engine.compiled import chunks, loop
from jaxswarm.studies.execution import blocks, groups, workers
from jaxswarm.studies.execution.horizontal_fusion import call_fused

BOX = [(-1, 2)] * 3
STUDY = {"runs": 3, "max_generations": 8, "methods": {"name": "pso", "population": 6}}


def bowl(x, centre=0.5):
    return jnp.sum((x - centre) ** 2)


def ridge(x):
    return jnp.max(jnp.abs(x)) + x @ x


def waves(x):
    return jnp.prod(jnp.cos(3 * x))


def study_of(*objectives, **options):
    return STUDY | {"problems": [{"name": objective, "bounds": BOX} | options for objective in objectives]}


def on_an_accelerator(study, out=None):
    with tuned_for("gpu"):
        return js.plan(study), js.sweep(study, out)


def assert_same(found, expected):
    for table in ("runs", "curves"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), rtol=1e-7)
    np.testing.assert_allclose(*(np.stack(each.points["x"]) for each in (found, expected)), rtol=1e-7, atol=1e-12)


@pytest.fixture
def loops(monkeypatch):
    """A list that gains the thread whenever a loop is traced."""
    traced = []
    advance = loop.advance

    def spied(*inputs, **options):
        traced.append(threading.current_thread())
        return advance(*inputs, **options)

    monkeypatch.setattr(chunks, "_PROGRAMS", ProgramCache(chunks.ChunkProgram, kept=32))
    monkeypatch.setattr(loop, "advance", spied)
    return traced


def test_objectives_of_every_kind_share_a_batch_and_keep_their_results(x64, loops):
    problems = [
        {"name": bowl, "bounds": BOX, "args": 0.0, "target": 0.1},
        {"name": ridge, "bounds": [(-3, 1)] * 3},
        {"name": "rosenbrock", "dim": 3, "shift": [1, 2], "rotate": [3, 4], "pool": True},
        {"name": bowl, "bounds": BOX, "args": 1.0},
        {"name": "ackley", "dim": 3, "shift": 1, "rotate": 2},
    ]
    study = STUDY | {"methods": STUDY["methods"] | {"c1": [1, 2]}, "problems": problems}
    found, together = on_an_accelerator(study)
    assert (found.depth, found.programs, len(loops)) == (9, 1, 1)
    assert together.runs["nfev"].nunique() > 1
    assert_same(together, js.sweep(study))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constraints", "noise", "polish"])
def test_so_do_those_with(kind, x64):
    study = study_of(bowl, ridge, polish=kind == "polish") | {"max_generations": 40}
    first, second = study["problems"]
    if kind == "constraints":
        first["constraints"] = lambda x: 1 - x[0]
        second["constraints"] = [lambda x: 0.5 - x, lambda x: x.sum() - 4]
    if kind == "noise":
        first |= {"name": js.noisy(lambda key, x: bowl(x) + jax.random.normal(key)), "label": "bowl"}
        second |= {"name": js.noisy(lambda key, x: ridge(x) * jax.random.uniform(key)), "label": "ridge"}
    found, together = on_an_accelerator(study)
    assert found.programs == 1
    assert_same(together, js.sweep(study))


def test_a_half_done_folder_gains_its_missing_runs(x64, tmp_path):
    on_an_accelerator(study_of(bowl, waves) | {"runs": 2}, tmp_path)
    study = study_of(bowl, ridge, waves)
    assert_same(on_an_accelerator(study, tmp_path)[1], js.sweep(study))


def test_blocks_that_fit_the_memory_have_the_programs_of_the_plan(x64, monkeypatch, loops):
    study = study_of(bowl, ridge, waves) | {"runs": 2}
    with tuned_for("gpu"):
        roomy = js.plan(study)
    monkeypatch.setattr(groups, "device_memory", lambda *_: 1.5 * roomy.memory)
    found, results = on_an_accelerator(study)
    assert found.memory <= 0.75 * roomy.memory
    assert (found.depth, found.programs, len(loops)) == (2 * roomy.depth, 2, 2)
    assert_same(results, js.sweep(study))


def test_an_objective_that_fails_costs_only_its_cells(x64):
    uncompilable = jax.extend.core.Primitive("uncompilable")
    uncompilable.def_impl(lambda x: x)
    uncompilable.def_abstract_eval(lambda x: x)
    jax.interpreters.batching.defvectorized(uncompilable)

    def broken(x):
        return uncompilable.bind(x).sum()

    study = study_of(bowl, broken, ridge) | {"runs": 1}
    with pytest.warns(RuntimeWarning, match="1 cells failed.*uncompilable"):
        found, results = on_an_accelerator(study)
    assert found.programs == 1
    assert results.cells["done"].tolist() == [1, 0, 1]
    np.testing.assert_allclose(results.runs["fun"], js.sweep(study_of(bowl, ridge) | {"runs": 1}).runs["fun"])


def test_costly_and_visible_objectives_run_apart():
    def looped(x):
        return jax.lax.fori_loop(0, 5, lambda _, y: jnp.sin(y), x).sum()

    def large(x):
        return jnp.sin(x[0] * jnp.arange(2e7)).mean()

    def printed(x):
        jax.debug.print("{}", x)
        return x.sum()

    with tuned_for("gpu"):
        assert [js.plan(study_of(bowl, ridge, other)).programs for other in (waves, looped, large, printed)] == [
            1,
            2,
            2,
            2,
        ]


def test_cells_of_one_batch_share_its_seconds_by_their_evaluations(monkeypatch):
    monkeypatch.setattr(
        run, "time", types.SimpleNamespace(monotonic=time.monotonic, perf_counter=iter([0, 7]).__next__)
    )
    _, results = on_an_accelerator(study_of(bowl, ridge, target=0.3))
    spent = results.runs.groupby("cell", sort=False)["nfev"].sum()
    assert spent.nunique() == 2
    np.testing.assert_allclose(results.cells["seconds"], 7 * spent / spent.sum())


def test_compiling_is_left_out_of_their_seconds(monkeypatch, compiles):
    monkeypatch.setattr(
        run, "time", types.SimpleNamespace(monotonic=time.monotonic, perf_counter=lambda: len(compiles))
    )
    _, results = on_an_accelerator(study_of(bowl, waves) | {"methods": {"name": "random", "population": 3}})
    assert compiles
    assert results.cells["seconds"].tolist() == [0, 0]


@pytest.mark.slow
def test_two_processes_cut_a_batch_among_their_devices(two_processes):
    code = """
        import os, jax
        rank = int(os.environ["RANK"])
        jax.distributed.initialize("127.0.0.1:7001", 2, rank, cluster_detection_method="deactivate")
        import jaxswarm as js
        from jaxswarm.backend.platform import tuned_for
        problems = {"name": ["sphere", "rosenbrock"], "dim": 2}
        study = {"runs": 3, "max_generations": 3, "methods": {"name": "random", "population": 4}, "problems": problems}
        with tuned_for("gpu"):
            assert js.plan(study).programs == 3
            results = js.sweep(study)
        assert len(results.runs) == 6
        for row, x in zip(results.runs.itertuples(), results.points["x"]):
            assert abs(row.fun / js.problem(row.problem, 2)(x) - 1) < 1e-4
    """
    for status, printed in two_processes(code, devices=(2, 1)):
        assert status == 0, printed


def test_programs_are_compiled_side_by_side_and_once(monkeypatch, loops):
    both = threading.Barrier(2, timeout=60)
    runners = set()
    compile_block = blocks.BlockRunner.compile
    run_block = blocks.BlockRunner.run

    def compile_in_company(self, block):
        both.wait()
        compile_block(self, block)

    def run_here(self, block):
        runners.add(threading.current_thread())
        return run_block(self, block)

    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(blocks.BlockRunner, "compile", compile_in_company)
    monkeypatch.setattr(blocks.BlockRunner, "run", run_here)
    interval = sys.getswitchinterval()
    found, results = on_an_accelerator(study_of(bowl, ridge) | {"methods": {"name": "random", "population": [4, 5]}})
    assert found.programs == len(loops) == len(set(loops) - runners) == 2
    assert len(results.runs) == 12
    assert sys.getswitchinterval() == interval


def test_the_papers_study_is_a_twelfth_as_deep(x64):
    pytest.importorskip("minionpy")
    study = {"runs": 30, "methods": "qpso", "problems": {"name": "cec2022", "dim": 10, "max_evaluations": 200_000}}
    with tuned_for("gpu"):
        found = js.plan(study)
    assert (found.cells, found.programs, found.depth) == (12, 1, 5000)


def assorted(matrices, x):
    first, second = matrices
    turned = first @ x
    table = jnp.outer(x, turned)
    order = jnp.argsort(x)
    return {
        "sums": [x.sum(), x[:1].sum(), (second @ x).sum(), table.sum(0), table.sum(1), table.sum(), first.sum()],
        "extremes": [(-1 - x**2).max(), (-1 - x[1:] ** 2).max(), (1 + x**2).min(), (1 + x[2:] ** 2).min()],
        "products": [x.prod(), x[1:].prod(), x @ first, x @ second, x @ x, x @ first[0], table @ x, table.T @ x],
        "outer": [jnp.tensordot(x, first[0], 0), jnp.tensordot(x, second[0], 0)],
        "others": [order.sum(), (x > 0).sum(), x[order], x[:0].sum(), jax.nn.relu(x).sum(), jnp.log(x).max(), 2.0],
    }


def test_horizontal_fusion_keeps_values(x64):
    random = np.random.default_rng(0)
    matrices = tuple(random.normal(size=(2, 4, 4)))
    points = random.normal(size=(5, 4))
    fused = jax.jit(jax.vmap(lambda x: call_fused(assorted, 100, matrices, x)))(points)
    expected = jax.jit(jax.vmap(lambda x: assorted(matrices, x)))(points)
    jax.tree.map(lambda found, right: np.testing.assert_allclose(found, right, rtol=1e-12), fused, expected)


@pytest.mark.parametrize(("suite", "count"), [("cec2022", 12), pytest.param("bbob", 24, marks=pytest.mark.slow)])
def test_a_suite_keeps_its_values_in_a_fraction_of_the_reductions(suite, count, x64):
    pytest.importorskip({"cec2022": "minionpy", "bbob": "bbobax"}[suite])
    problems = [js.problem(f"{suite}-f{number + 1}", 10) for number in range(count)]
    points = list(np.random.default_rng(0).uniform(-5, 5, (count, 10)))

    def apart(problems, points):
        return [problem(x) for problem, x in zip(problems, points, strict=True)]

    def reductions(lowered):
        return sum(lowered.as_text().count(f"stablehlo.{name}") for name in ("reduce", "dot_general"))

    with tuned_for("gpu"):
        plain = jax.jit(apart).lower(problems, points)
        fused = jax.jit(lambda *inputs: call_fused(apart, 1000, *inputs)).lower(problems, points)
    assert 3 * reductions(fused) <= reductions(plain)
    np.testing.assert_allclose(fused.compile()(problems, points), plain.compile()(problems, points), rtol=1e-10)
