"""Suites as one entry of a study, and instances pooled into one case."""

import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.studies.definition.study import read_study

PSO = {"name": "pso", "population": 6}


def cells(problems):
    return read_study({"methods": "pso", "problems": problems}).cells


def test_a_member_is_the_cell_that_it_is_alone():
    pytest.importorskip("minionpy")
    keys = {"max_evaluations": [100, 200], "target_error": 1}
    found = cells({"name": ["CEC_2022", "sphere"], "dim": [10, 20], **keys})
    members = [f"cec2022-f{number}" for number in range(1, 13)]
    alone = [{"name": members, "dim": 10}, {"name": members, "dim": 20}, {"name": "sphere", "dim": [10, 20]}]
    wanted = cells([entry | keys for entry in alone])
    assert len(found) == 52
    assert [(cell.id, cell.case.label) for cell in found] == [(cell.id, cell.case.label) for cell in wanted]


def test_a_suites_label_goes_before_each_name():
    assert cells({"name": "bbob", "label": "small"})[1].case.label == "small bbob-f2 2-D"
    assert "spring 3-D" in [cell.case.label for cell in cells("designs")]


def test_members_of_fixed_size_appear_once():
    found = cells({"name": "yao", "dim": [10, 30]})
    assert len(found) == 2 * 13 + 10
    assert [cell.case.label for cell in found if cell.problem == "yao-f14"] == ["yao-f14 2-D"]


def test_yaos_noisy_function_runs_with_its_noise(x64):
    problems = {"name": "yao-f7", "dim": 2, "shift": [1, 2], "pool": True}
    results = js.sweep({"runs": 4, "max_generations": 2, "methods": "random", "problems": problems})
    quartics = [js.problem("yao-f7", 2).shifted(seed) for seed in (1, 2, 1, 2)]
    noise = results.runs["fun"] - [float(f(x)) for f, x in zip(quartics, results.points["x"], strict=True)]
    assert noise.between(1e-9, 1).all()
    assert cells(problems | {"noisy": True})[0].id == cells(problems)[0].id


@pytest.mark.parametrize(
    ("entry", "complaint"),
    [
        ({"name": "cec2022", "dim": 30}, "entry 1: .*10 and 20"),
        ({"name": "bbob", "dim": "ten"}, "dim must be"),
        ({"name": "bbob", "dim": range(2, 12), "instance": range(1, 500)}, "The limit is 100,000 cells"),
        ({"name": "bbob", "dim": range(10**12)}, "The limit is 100,000 cells"),
        ({"name": "bbob", "shift": 1}, "not to bbob-f1"),
        ({"name": "yao-f7", "noisy": False}, "always has noise"),
        ({"name": "cec2017-f2"}, "withdrawn"),
        ({"name": "desings"}, "Did you mean 'designs'"),
        ({"name": "bbob-f1", "pool": True}, "needs a list under instance"),
        ({"name": "bbob-f1", "pool": "yes", "instance": [1, 2]}, "pool must be true or false"),
        ({"name": "bbob-f1", "pool": True, "instance": range(1, 10**9)}, "may have 1,000 instances"),
        ({"name": "bbob-f1", "pool": True, "instance": [1, 2], "target": 80}, "take no target"),
        ({"name": "bbob-f1", "pool": True, "instance": [1, 2], "host": True}, "not on the host"),
        ({"name": "sphere", "pool": True, "shift": [1, 2], "rotate": [1, 2, 3]}, "equally long"),
    ],
)
def test_a_mistake_is_named(entry, complaint):
    with pytest.raises(ValueError, match=complaint):
        cells(entry)


def test_a_pool_holds_cocos_errors_compiles_once_and_grows(tmp_path, x64, compiles):
    import cocoex

    pytest.importorskip("bbobax")

    def corner(fun, bounds, max_evaluations, seed):
        fun(bounds[:, 0])

    def study(instances, runs):
        problem = {"name": "bbob-f8", "dim": 2, "instance": instances, "pool": True, "target_error": 5}
        return {"runs": runs, "max_evaluations": 60, "methods": [PSO, js.outside(corner)], "problems": problem}

    first = js.sweep(study([1, 2, 71], 4), tmp_path).runs
    compiles.clear()
    results = js.sweep(study([1, 2, 71], 8), tmp_path)
    js.sweep(study([5, 4], 4))
    assert not compiles
    runs = results.runs
    pd.testing.assert_frame_equal(runs[runs["run"] < 4].reset_index(drop=True), first)
    assert runs[["case", "f_opt", "target"]].drop_duplicates().values.tolist() == [["bbob-f8 2-D", 0, 5]]
    for row, x in zip(runs.itertuples(), results.points["x"], strict=True):
        theirs = cocoex.BareProblem("bbob", 8, 2, [1, 2, 71][row.run % 3])
        assert row.fun == pytest.approx(theirs(x) - theirs.best_value(), rel=1e-9)
        assert row.success == (row.fun <= 5) == (row.status == js.Status.TARGET)
    assert 0 < runs["success"].sum() < 16
    assert results.curves.groupby(["cell", "run"], sort=False)["fun"].last().tolist() == runs["fun"].tolist()
    with pytest.raises(ValueError, match="a different study"):
        js.sweep(study([1, 2, 72], 8), tmp_path)


@pytest.mark.slow
def test_pooled_shifts_and_rotations_are_the_runs_of_separate_cases(x64):
    study = {"runs": 3, "max_evaluations": 120, "polish": True, "methods": PSO}
    pooled = js.sweep(study | {"problems": {"name": "ackley", "shift": [1, 2], "rotate": 7, "pool": True}}).runs
    apart = js.sweep(study | {"problems": {"name": "ackley", "shift": [1, 2], "rotate": 7, "pool": False}}).runs
    apart = apart[apart["shift"] == 1 + apart["run"] % 2].sort_values("run")
    assert pooled["njev"].all()
    np.testing.assert_allclose(pooled[["fun", "nfev", "njev"]], apart[["fun", "nfev", "njev"]], rtol=1e-6)


def test_a_pool_can_tell_cocos_target_in_float32(float32):
    (cell,) = cells({"name": "bbob-f1", "instance": np.arange(1, 4), "pool": True, "target_error": 1e-8})
    assert cell.case.limits.target == 1e-8
    assert cell.id == cells({"name": "bbob-f1", "instance": [1, 2, 3], "pool": True, "target_error": 1e-8})[0].id
