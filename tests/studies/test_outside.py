"""`js.outside`, against what the solvers themselves see and report."""

import contextlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxswarm as js
from jaxswarm.cli import main
from jaxswarm.studies.execution import workers

pytestmark = pytest.mark.usefixtures("x64")

ROSEN = {"name": "rosenbrock", "dim": 3, "bounds": [-2, 2]}
BOX = np.tile([-2.0, 2.0], (3, 1))


def study(*solvers, **keys):
    return {"runs": 2, "max_evaluations": 150, "methods": list(map(js.outside, solvers)), "problems": ROSEN} | keys


def sampling(fun, bounds, max_evaluations, seed, size=()):
    rng = np.random.default_rng(seed)
    while True:
        with contextlib.suppress(Exception):
            fun(rng.uniform(*bounds.T, (*np.ravel(size).astype(int), len(bounds))))


def with_scipy(fun, bounds, max_evaluations, seed):
    optimize.differential_evolution(fun, bounds, popsize=5, maxiter=20, polish=False, rng=seed)


def with_cma(fun, bounds, max_evaluations, seed):
    import cma

    options = {"bounds": list(bounds.T), "seed": seed, "maxfevals": 300, "verbose": -9, "verb_log": 0}
    cma.fmin2(fun, bounds.mean(axis=1), 1.0, options)


def with_pygmo(fun, bounds, max_evaluations, seed):
    import pygmo

    class Problem:
        def __init__(self):
            self.fun = fun  # pygmo makes a deep copy of it

        def fitness(self, x):
            return [self.fun(x)]

        def get_bounds(self):
            return bounds.T

    pygmo.algorithm(pygmo.sade(gen=30, seed=seed)).evolve(pygmo.population(Problem(), 10, seed=seed))


@pytest.mark.parametrize("solve", [with_scipy, with_cma, with_pygmo])
def test_a_librarys_run_is_the_start_of_the_one_that_it_makes_alone(solve):
    pytest.importorskip(solve.__name__.removeprefix("with_"))
    seeds = []
    results = js.sweep(study(lambda *arguments: seeds.append(arguments[3]) or solve(*arguments)))
    assert results.runs[["nfev", "njev", "status", "success"]].values.tolist() == [[150, 0, 2, True]] * 2
    for run, seed in enumerate(seeds):
        points = []
        solve(lambda x, points=points: points.append(np.array(x)) or optimize.rosen(x), BOX, 150, seed)
        assert len(points) > 150
        values = [optimize.rosen(x) for x in points[:150]]
        curve = results.curves.query(f"run == {run}")
        assert curve["nfev"].iloc[[0, -1]].tolist() == [1, 150]
        np.testing.assert_allclose(curve["fun"], np.minimum.accumulate(values)[curve["nfev"] - 1], rtol=1e-9)
        assert results.runs["fun"][run] == pytest.approx(min(values), rel=1e-9)
        np.testing.assert_allclose(results.points["x"][run], points[np.argmin(values)], rtol=1e-9)


def test_a_seed_depends_on_the_studys_and_the_run_alone():
    def seeds(**keys):
        found = []
        js.sweep(study(lambda fun, bounds, budget, seed: found.append(seed) or fun(bounds[:, 0]), **keys))
        return found

    first = seeds(runs=20)
    assert {type(seed) for seed in first} == {int}
    assert seeds(problems=[ROSEN, ROSEN | {"max_evaluations": 7}]) == first[:2] * 2
    every = {*first, *seeds(runs=20, seed=1), *seeds(runs=20, seed=2**63 - 1)}
    assert len(every) == 60
    assert 0 < min(every) < max(every) < 2**31


@pytest.mark.parametrize("host", [False, True])
def test_no_solver_gets_past_the_budget_and_batches_compile_nothing(host, compiles):
    seen = []

    def logged(x, centre):
        seen.append(np.array(x)) if host else jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return ((x - centre) ** 2).sum()

    def wrapping(*arguments):
        try:
            sampling(*arguments)
        except BaseException as error:
            raise OSError("as a binding might") from error

    def swallowing(fun, bounds, max_evaluations, seed):
        for _ in range(3):
            with contextlib.suppress(BaseException):
                sampling(fun, bounds, max_evaluations, seed)

    def growing(fun, bounds, max_evaluations, seed):
        rng, before = np.random.default_rng(seed), len(compiles)
        for size in (0, 1, 2, 3, 270):
            points = rng.uniform(*bounds.T, (size, 3))
            np.testing.assert_allclose(fun(points.tolist() or points), ((points - 1) ** 2).sum(axis=1))
        assert len(compiles) == before
        fun(rng.uniform(*bounds.T, (50, 3)))

    def threaded(fun, bounds, max_evaluations, seed):
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(fun, np.random.default_rng(seed).uniform(*bounds.T, (400, 3))))

    problem = {"name": logged, "bounds": BOX, "args": 1.0, "host": host}
    solvers = sampling, wrapping, swallowing, growing, threaded
    runs = js.sweep(study(*solvers, runs=1, max_evaluations=290, problems=problem)).runs
    assert runs["variant"].tolist() == [solve.__name__ for solve in solvers]
    assert len(seen) == runs["nfev"].sum() == 5 * 290
    assert runs["nit"].tolist() == [289, 289, 289, 4, 289]
    np.testing.assert_allclose(runs["fun"], np.min(((np.reshape(seen, (5, 290, 3)) - 1) ** 2).sum(axis=2), axis=1))


def test_targets_early_returns_nan_and_points_outside():
    def scripted(fun, bounds, max_evaluations, seed):
        assert np.isnan(fun([1.5]))
        assert [fun(np.array([-1.0])), fun([np.nan]), fun(-50), fun([0.5])] == [-1, -2, -2, 0.5]

    problem = {"name": lambda x: jax.numpy.where(x[0] > 1, np.nan, x[0]), "bounds": [(-2, 2)], "target": [-3, -1]}
    results = js.sweep(study(scripted, runs=1, max_evaluations=6, problems=problem))
    found = results.runs[["fun", "nfev", "status", "success"]].values.tolist()
    assert found == [[-2, 5, js.Status.RETURNED, False], [-1, 2, js.Status.TARGET, True]]
    np.testing.assert_array_equal(results.curves["fun"], [np.nan, -1, -2, -2, -2, -2, np.nan, -1, -1, -1, -1, -1])
    assert results.curves["nfev"].tolist() == [1, 2, 3, 4, 5, 5, 1, 2, 2, 2, 2, 2]


def test_a_solver_that_fails_sinks_no_other():
    def raising(fun, bounds, max_evaluations, seed):
        raise KeyError(fun(bounds[:, 0]))

    def idle(fun, bounds, max_evaluations, seed):
        return 0.0

    def misshapen(fun, bounds, max_evaluations, seed):
        sampling(fun, bounds[:2], max_evaluations, seed)

    broken = {"name": lambda x: 1 / 0, "bounds": BOX, "host": True}
    with pytest.warns(RuntimeWarning, match="7 cells failed"):
        results = js.sweep(study(raising, idle, misshapen, sampling, problems=[ROSEN, broken]))
    assert results.cells["done"].tolist() == [0, 0, 0, 2, 0, 0, 0, 0]
    errors = results.failures["error"].tolist()
    wanted = {0: "KeyError", 1: "without calling fun", 2: "not (2,)", 6: "ZeroDivisionError"}
    assert all(text in errors[row] for row, text in wanted.items()), errors


def test_a_point_counts_once_for_its_value_and_its_constraints():
    asked = []

    def constrained(fun, bounds, max_evaluations, seed, constraints):
        def limits(x):
            asked.append((x.copy(), constraints(x)))
            return asked[-1][1]

        rule = optimize.NonlinearConstraint(limits, -np.inf, 0)
        optimize.differential_evolution(fun, bounds, popsize=5, constraints=rule, rng=seed)

    rules = [lambda x: x[0] + x[1] - 1, js.Equal(lambda x: x[2], tol=0.5)]
    results = js.sweep(study(constrained, runs=1, problems=ROSEN | {"constraints": rules}))
    x, margins = map(np.array, zip(*asked, strict=True))
    assert len(x) == results.runs["nfev"][0] == 150
    np.testing.assert_allclose(margins.T, [x[:, 0] + x[:, 1] - 1, x[:, 2] - 0.5, -0.5 - x[:, 2]], atol=1e-12)
    feasible = np.fmin.accumulate(np.where((margins <= 0).all(axis=1), optimize.rosen(x.T), np.nan))
    np.testing.assert_allclose(results.curves["fun"], feasible[results.curves["nfev"] - 1])
    assert results.runs["fun"][0] == pytest.approx(feasible[-1])


@pytest.mark.parametrize("host", [False, True])
def test_any_space_is_a_box_of_coordinates_and_noise_is_fresh(host):
    values = []

    def twice(fun, bounds, max_evaluations, seed):
        np.testing.assert_allclose(bounds, [[0, 2], [0, 5], [0, np.log(100)]])
        values.extend(fun([1.5, 4.9, np.log(10)]) for _ in range(2))

    def loss(key, x):
        return x["c"] + x["n"] + x["r"] + jax.random.uniform(key)

    space = {"c": js.Choice([100, 200]), "n": js.Integer(3, 7), "r": js.Real(1, 100, log=True)}
    results = js.sweep(study(twice, problems={"name": loss, "bounds": space, "noisy": True, "host": host}))
    assert len(set(values)) == 4
    assert np.floor(values).tolist() == [217] * 4
    np.testing.assert_allclose(results.points["x"][0], [1 if host else 200, 7, 10])  # there a choice is an index


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"max_evaluations": None}, "needs max_evaluations"),
        ({"max_generations": 9}, "max_generations cannot apply"),
        ({"patience": 9}, "patience cannot apply"),
        ({"problems": ROSEN | {"init_bounds": [0, 1]}}, "init_bounds cannot apply"),
        ({"problems": "spring"}, "an argument `constraints`"),
        ({"methods": {"name": js.outside(sampling), "sise": 2}}, "Did you mean 'size'"),
        ({"methods": js.outside(lambda fun, bounds, budget, seed, needed: 0)}, "missing .* 'needed'"),
        ({"methods": sampling}, "Wrap it in js.outside"),
    ],
)
def test_what_it_cannot_obey_is_refused_by_name(change, complaint):
    with pytest.raises(ValueError, match=complaint):
        js.plan(study(sampling) | change)


def test_the_engine_refuses_it():
    for call in (js.minimize, lambda fun, bounds, method: js.Optimizer(method, bounds)):
        with pytest.raises(TypeError, match=r"js\.outside\(sampling\) runs its own loop"):
            call(sum, BOX, method=js.outside(sampling))
    with pytest.raises(TypeError, match=r"solve\(fun, bounds, max_evaluations, seed\)"):
        js.outside(lambda fun, bounds: 0)


MODULE = """
import numpy as np
import jaxswarm as js

@js.outside
def search(fun, bounds, max_evaluations, seed, population=5):
    rng = np.random.default_rng(seed)
    while True:
        fun(rng.uniform(*bounds.T, (population, len(bounds))))

def built(width):
    return js.outside(lambda fun, bounds, budget, seed: search.solve(fun, bounds * width, budget, seed))
"""

FILE = """
runs = 3
max_evaluations = 20
methods = [
    { name = "rivals:search", label = "search", population = [4, 10] },
    { name = "rivals:built", width = [0.5, 1] },
]
problems = { name = "rosenbrock", dim = 3, bounds = [-2, 2] }
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "rivals.py").write_text(MODULE)
    (tmp_path / "study.toml").write_text(FILE)
    yield tmp_path
    sys.modules.pop("rivals", None)


def test_settings_are_axes_and_an_edit_is_refused(files, capsys):
    assert main(["run", "study.toml", "--dry-run"]) == 0
    assert "240 at most" in capsys.readouterr().out
    runs = js.sweep("study.toml", "out").runs
    labels = ["search population=4", "search population=10", "rivals:built width=0.5", "rivals:built width=1"]
    assert runs["variant"].unique().tolist() == labels
    assert runs["nit"][::3].tolist() == [4, 1, 3, 3]
    np.testing.assert_array_equal(runs["population"][::3], [4, 10, np.nan, np.nan])
    assert runs["fun"][:3].tolist() == runs["fun"][9:].tolist() != runs["fun"][6:9].tolist()
    assert js.stats.summary(js.load("out"))["runs"].tolist() == [3] * 4

    (files / "rivals.py").write_text(MODULE.replace("uniform(*bounds.T,", "normal(0, 1,"))
    with pytest.raises(ValueError, match="has changed: it differs in the points that its solver tries"):
        js.sweep("study.toml", "out")


def test_ctrl_c_stops_a_solver_and_the_study_resumes(tmp_path, monkeypatch):
    pytest.importorskip("cma")
    state, hung = {"begun": 0}, threading.Event()

    def hanging(fun, bounds, max_evaluations, seed):
        state["begun"] += 1
        while state["begun"] == 3:  # a rehearsal comes first
            hung.set()
            with contextlib.suppress(Exception):
                fun(np.zeros((0, 3)))
        with_cma(fun, bounds, max_evaluations, seed)

    def interrupted(self, seconds):
        assert hung.wait(60)
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(workers.WorkerPool, "collect", interrupted)
        with pytest.raises(KeyboardInterrupt):
            js.sweep(study(hanging, max_evaluations=20), tmp_path)
    assert js.load(tmp_path).runs["run"].tolist() == [0]
    resumed = js.sweep(study(hanging, max_evaluations=20), tmp_path)
    assert state["begun"] == 5
    pd.testing.assert_frame_equal(resumed.runs, js.sweep(study(hanging, max_evaluations=20)).runs, check_exact=True)


@pytest.mark.slow
def test_the_audit_finds_a_solvers_pull_to_the_origin():
    def shrinking(fun, bounds, max_evaluations, seed):
        fun(np.random.default_rng(seed).uniform(*bounds.T, (40, len(bounds))) * 0.7 ** np.arange(40)[:, None])

    found = js.audit(js.outside(shrinking), dim=2, runs=15, max_evaluations=40)
    assert (found.method, found.origin_bias, found.axis_bias) == ("shrinking", True, False)


@pytest.mark.parametrize("host", [False, True])
def test_a_solver_gets_the_polish_that_our_methods_get(host):
    seen = []

    def bowl(x):
        (seen.append if host else lambda x: jax.debug.callback(seen.append, x))(x)
        return -((x - 0.5) ** 2).sum()

    problem = {"name": bowl, "bounds": BOX.tolist(), "host": host, "maximize": True}
    results = js.sweep(study(sampling, problems=problem, polish=True, runs=1))
    (run,) = results.runs.itertuples()
    assert 120 < run.nfev == len(seen) <= 150
    assert run.njev > 0
    assert -1e-12 < run.fun == results.curves["fun"].iloc[-1]
