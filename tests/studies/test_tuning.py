import json

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.studies.execution.collecting import CellsFailed

TRAINING = {"name": "sphere", "dim": 2, "shift": [1, 2]}
TESTED = {"name": "sphere", "dim": 2, "shift": 3}
CALLS = []


def walk(fun, bounds, max_evaluations, seed, *, step=10.0, colour="red"):
    """A random walk downhill, to which `colour` makes no difference."""
    CALLS.append(seed)
    if len(CALLS) == walk.fails_at:
        raise OSError("the licence has run out")
    rng = np.random.default_rng(seed)
    x = rng.uniform(*bounds.T)
    value = fun(x)
    while True:
        trials = x + step * walk.stretch * rng.standard_normal((10, len(x)))
        values = fun(trials)
        if values.min() < value:
            x, value = trials[values.argmin()], values.min()


@pytest.fixture(autouse=True)
def fresh_walk():
    CALLS.clear()
    walk.fails_at = None
    walk.stretch = 1


WALK_SPACE = {"step": {"log": [1e-3, 1e3]}, "colour": ["red", "green"]}


def tune_walk(**options):
    return js.tune(js.outside(walk), TRAINING, WALK_SPACE, **{"runs": 150, "max_evaluations": 100} | options)


def test_a_tuning_that_was_cut_short_goes_on_to_the_same_result_and_refuses_another(tmp_path):
    whole = tune_walk()
    assert 3 < whole.settings["step"] < 50
    assert len(CALLS) == whole.runs == whole.trials["runs"].sum() <= 150
    effects = whole.importance.set_index("setting")
    assert effects.at["step", "p"] < 0.01 < effects.at["colour", "p"]

    walk.fails_at = len(CALLS) + 60
    with pytest.raises(CellsFailed, match=r"tuning of walk failed on sphere .* step=.*licence"):
        tune_walk(out=tmp_path)
    saved = len(json.loads((tmp_path / "tuning.json").read_text())["endings"])
    assert saved >= 55
    CALLS.clear()
    walk.fails_at = None
    resumed = tune_walk(out=tmp_path)
    pd.testing.assert_frame_equal(resumed.trials, whole.trials)
    assert 0 < len(CALLS) - (whole.runs - saved) <= 2  # the solver is rehearsed too

    before = (tmp_path / "tuning.json").read_bytes()
    for change, cause in (({"runs": 200}, "its runs"), ({"seed": 1}, "its seed"), ({"max_evaluations": 90}, "limits")):
        with pytest.raises(ValueError, match=f"another tuning.*{cause}"):
            tune_walk(out=tmp_path, **change)
    walk.stretch = 2
    with pytest.raises(ValueError, match="walk has changed"):
        tune_walk(out=tmp_path)
    assert (tmp_path / "tuning.json").read_bytes() == before
    (tmp_path / "tuning.json").write_bytes(before[:100])
    with pytest.raises(ValueError, match="damaged"):
        tune_walk(out=tmp_path)


def test_numbers_share_one_program_and_the_winner_beats_the_rest_on_another_problem(compiles):
    def hill(x, top):
        return -jnp.sum((x - top) ** 2)

    problem = {"name": hill, "bounds": [-5, 5], "dim": 4, "args": 1.0, "maximize": True}
    method = {"name": "l-shade", "population": 12}
    options = {"space": {"elite": (0.05, 1), "archive": (0, 3)}, "runs": 300, "max_evaluations": 400}
    tuned = js.tune(method, problem, **options)
    assert len(compiles) <= 5 < tuned.trials["archive"].nunique() / 4  # with the first states and the results
    assert tuned.settings["population"] == 12
    assert js.method("l-shade", **tuned.settings).archive == tuned.method.archive

    methods = [{"name": tuned.method, "label": "tuned"}, method | {"elite": 0.9, "archive": 2.5}]
    results = js.sweep({"methods": methods, "problems": problem | {"args": -2.0}, "max_evaluations": 400})
    assert js.stats.compare(results, "tuned")["verdict"].tolist() == ["worse"]


def study_with(*methods):
    tuning = {"runs": 60, "problems": TRAINING}
    return {"runs": 3, "max_evaluations": 100, "methods": list(methods), "problems": TESTED, "tune": tuning}


def test_a_study_tunes_each_method_alike_and_its_report_says_so(tmp_path):
    ours = {"name": js.outside(walk), "label": "ours", "space": WALK_SPACE}
    rival = {"name": js.outside(walk), "label": "rival", "colour": "blue", "space": {"step": (1, 99)}}
    study = study_with(ours, rival)
    assert js.plan(study).tuning == 120
    results = js.sweep(study, tmp_path)
    rivals_values = results.runs["fun"][3:].tolist()
    alone = tune_walk(runs=60)
    assert results.cells.set_index("variant").at["ours", "step"] == alone.settings["step"]
    assert js.load(tmp_path).tuning[["variant", "setting"]].values.tolist() == [
        ["ours", "step"],
        ["ours", "colour"],
        ["rival", "step"],
    ]

    untuned = {"name": js.outside(walk), "label": "plain", "space": {}}
    page = js.report(js.sweep(study_with(ours, rival, untuned), tmp_path), tmp_path).read_text(encoding="utf-8")
    assert "“ours” and “rival” were each first tuned by racing, with the same budget of 60 runs, on 2 training" in page
    assert "Nothing shows that “plain” had any tuning" in page
    assert f"{alone.settings['step']:g}" in (tmp_path / "tables" / "tuning.txt").read_text(encoding="utf-8")

    edited = study_with(ours | {"space": {"step": (100, 200)}}, rival, untuned)
    files = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    CALLS.clear()
    for other, redo, cause in (
        (edited, [], "lacks ours .* tunes it otherwise.*--redo ours"),
        (study_with(ours, rival, untuned | {"space": WALK_SPACE}), [], "lacks plain"),
        (study_with(ours, untuned), ["ours"], "lacks rival"),
    ):
        with pytest.raises(ValueError, match=cause):
            js.sweep(other, tmp_path, redo=redo)
    assert len(CALLS) < 30  # rehearsals, and no tuning
    assert {file: file.read_bytes() for file in tmp_path.rglob("*.*")} == files

    walk.fails_at = len(CALLS) + 30
    with pytest.raises(CellsFailed):
        js.sweep(edited, tmp_path, redo=["ours"])
    again = js.sweep(edited, tmp_path)
    assert again.cells.set_index("variant").at["ours", "step"] >= 100
    assert again.runs.query("variant == 'rival'")["fun"].tolist() == rivals_values
    assert len(js.load(tmp_path / "set-aside" / "1").runs) == 3

    walk.stretch = 2
    with pytest.raises(ValueError, match=r"another tuning of ours: ours has changed.*--redo ours"):
        js.sweep(edited, tmp_path)
    js.sweep(edited, tmp_path, redo=["ours", "rival", "plain"])
    assert len(list(tmp_path.glob("tuning/*/set-aside/1/tuning.json"))) == 2


def test_a_method_can_be_compared_with_itself_untuned_and_a_wider_grid_tunes_nothing_again(tmp_path):
    entry = {"name": js.outside(walk), "colour": "red", "space": {"step": {"choice": [10.0, 1e-9]}}}
    results = js.sweep(study_with(entry, entry | {"space": {}}), tmp_path)
    assert results.cells["variant"].nunique() == 2
    assert results.runs["fun"][:3].tolist() == results.runs["fun"][3:].tolist()
    assert results.tuning[["default", "tuned"]].values.tolist() == [["10", "10"]]
    js.sweep(study_with(entry | {"colour": ["red", "blue"]}, entry | {"space": {}}), tmp_path)
    assert len(list(tmp_path.glob("tuning/*"))) == 2


def own(x, a=0):
    return jnp.sum(x**2) + a


OWN = {"name": own, "bounds": [-1, 1], "dim": 2}


@pytest.mark.parametrize(
    ("training", "tested", "overlaps"),
    [
        (TESTED | {"label": "other", "max_evaluations": 900, "bounds": [-200, 200]}, TESTED, True),
        (TESTED | {"shift": [1, 3], "pool": True}, TESTED, True),
        (TESTED | {"name": "yao-f1"}, TESTED, True),
        (TESTED | {"rotate": 1}, TESTED, False),
        ({"name": js.problem("ackley", 3)}, {"name": "ackley", "dim": 3}, True),
        ({"name": "spring"}, {"name": "welded-beam"}, False),
        ({"name": "cec2006"}, {"name": "cec2006-g6"}, True),
        ({"name": "bbob-f3"}, {"name": "bbob-f3", "instance": 1}, True),
        ({"name": "bbob-f3", "instance": [2, 3], "pool": True}, {"name": "bbob-f3"}, False),
        (OWN | {"label": "other"}, OWN, True),
        (OWN | {"args": 1}, OWN | {"args": 2}, False),
    ],
)
def test_a_problem_cannot_both_train_and_test(training, tested, overlaps):
    from jaxswarm.studies.definition.study import read_study

    study = study_with("pso") | {"problems": tested, "tune": {"problems": training}}
    if overlaps:
        with pytest.raises(ValueError, match="both a training problem and"):
            read_study(study)
    else:
        assert len(read_study(study).tuning.cases) == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: js.tune(lambda: js.qpso(), "sphere"), "no default space"),
        (lambda: js.tune("pso", "sphere", {"population": (10, 20)}, max_generations=9), "give max_evaluations"),
        (lambda: js.tune({"name": "pso", "c1": 1}, "sphere", {"c1": (0, 1)}), "c1 is given twice"),
        (lambda: js.tune({"name": "pso", "c1": [1, 2]}, "sphere"), "takes one method"),
        (lambda: js.tune(lambda beta: js.qpso(beta=beta), "sphere", {"beta": (0, 1)}), "beta needs a default"),
        (lambda: js.tune("pso", "sphere", {}), "nothing to tune"),
        (lambda: js.tune("pso", "sphere", runs=10**9), "runs must"),
        (lambda: js.tune("pso", "sphere", max_evals=9), "Did you mean 'max_evaluations'"),
        (lambda: js.plan(study_with("pso") | {"tune": True}), "tune is a table"),
        (lambda: js.plan(study_with("pso") | {"tune": {"runs": 100}}), "it has no problems"),
        (lambda: js.plan({"methods": {"name": "pso", "space": {"c1": [0, 1]}}, "problems": "sphere"}), r"\[tune\]"),
    ],
)
def test_a_bad_tuning_is_refused_with_its_cause(call, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        call()
