"""Exports, as `iohinspector` reads them, against the whole histories that `minimize` gives."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.cli import main

TARGETS = 10 ** (np.arange(10, -41, -1) / 5)


def read_back(folder):
    import iohinspector

    manager = iohinspector.DataManager()
    manager.add_folder(str(folder))
    return manager, manager.load(monotonic=True, include_meta_data=True).to_pandas()


def first_on_target(nfev, errors):
    return [np.min(nfev, where=errors <= target, initial=10**9) for target in TARGETS]


def test_every_run_reaches_every_target_when_its_history_does(tmp_path, x64):
    import iohinspector

    method = js.qpso(10)
    problems = {"name": "sphere", "dim": 5, "shift": [4, 7], "pool": True}
    limits = {"max_evaluations": 4000, "engine": "xla"}
    results = js.sweep({"runs": 4, "methods": {"name": method, "label": "a/b: $c"}, "problems": problems, **limits})
    manager, rows = read_back(js.export(results, tmp_path / "ioh"))
    assert manager.overview["instance"].to_list() == [4, 7, 4, 7]
    assert set(rows[["algorithm_name", "function_name", "dimension", "evals"]].itertuples(index=False)) == {
        ("a/b: $c", "sphere", 5, 4000)
    }
    times = []
    for run, own in rows.groupby("run_id"):
        problem = js.problem("sphere", 5).shifted([7, 4][run % 2])
        history = js.minimize(problem, problem.bounds, method=method, runs=4, **limits).history
        times.append(first_on_target(np.asarray(history.nfev[run - 1]), np.asarray(history.fun[run - 1])))
        assert first_on_target(own["evaluations"].to_numpy(), own["raw_y"].to_numpy()) == times[-1]
    assert np.max(times) < 4000
    assert not set(np.ravel(times)) <= set(results.curves["nfev"])
    assert js.stats.summary(results, error=1e-8)["ert"].item() == np.mean(times, axis=0)[-1]
    assert len(iohinspector.metrics.aggregate_running_time(manager.load(monotonic=True, include_meta_data=True)))


def climb(fun, bounds, max_evaluations, seed):
    for x in np.linspace(*bounds.T, max_evaluations):
        fun(x)


def test_values_that_are_maximised_or_never_valid_keep_their_meaning(tmp_path):
    def rise(x):
        return x[0] if x[0] > 2 else np.nan

    hill = {"name": js.host(rise), "maximize": True, "dim": 1}
    problems = [hill | {"bounds": [0, 9], "label": "up"}, hill | {"bounds": [0, 1], "label": "void"}]
    results = js.sweep({"runs": 1, "methods": js.outside(climb), "problems": problems, "max_evaluations": 10})
    manager, rows = read_back(js.export(results, tmp_path))
    assert all(function.maximization for function in manager.functions)
    up = rows[rows["function_name"] == "up"]
    assert up["evaluations"].tolist() == [1, *range(4, 11)]
    assert up["raw_y"].tolist()[1:] == list(range(3, 10))
    assert up["raw_y"].iloc[0] < 3
    assert rows.loc[rows["function_name"] == "void", "evaluations"].tolist() == [1]


def test_an_old_folder_exports_and_only_an_earlier_export_is_replaced(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats" / "1" / "folder", tmp_path / "old")
    results = js.load(folder)
    assert main(["export", str(folder)]) == 0
    manager, _ = read_back(tmp_path / "old-ioh")
    for problem, runs in results.runs.groupby("problem"):
        feasible = runs.query("violation == 0")
        ends = sorted(manager.overview.to_pandas().query("function_name == @problem")["best_y"])
        assert len(ends) == len(runs), problem
        assert ends[: len(feasible)] == pytest.approx(sorted(feasible["fun"] - feasible["f_opt"].fillna(0)))
        assert all(end > feasible["fun"].max() for end in ends[len(feasible) :])

    part = results.select(cell=results.cells["cell"][0])
    assert read_back(js.export(part, tmp_path / "old-ioh"))[0].n_runs == len(part.runs)
    with pytest.raises(FileExistsError, match="holds other files"):
        js.export(results, folder)
    with pytest.raises(ValueError, match="unknown format"):
        js.export(results, tmp_path / "new", "coco")
    with pytest.raises(ValueError, match="needs the runs of a study"):
        js.export(pd.DataFrame({"method": "a", "problem": "b", "run": [0], "fun": 1.0}), tmp_path / "new")
