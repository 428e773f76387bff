import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.cli import main
from jaxswarm.studies.execution.outside_runs import seed_of
from jaxswarm.studies.store.folder import Folder

OLD = Path(__file__).parents[1] / "formats" / "1"


def guess(fun, bounds, max_evaluations, seed, *, size=1.0):
    fun(guess.edit * size * np.random.default_rng(seed).uniform(-1, 1, (max_evaluations, len(bounds))))


def rival(fun, bounds, max_evaluations, seed):
    rival.runs += seed in [seed_of(0, run) for run in range(3)]  # and so no rehearsal
    fun(np.random.default_rng(seed).uniform(-9, 9, (max_evaluations, len(bounds))))


def study(**settings):
    methods = [{"name": js.outside(guess), "label": "ours", "size": [1, 2], **settings}, js.outside(rival)]
    return {"runs": 3, "max_evaluations": 10, "methods": methods, "problems": "sphere"}


@pytest.fixture
def first(tmp_path):
    guess.edit = 1
    rival.runs = 0
    results = js.sweep(study(), tmp_path)
    assert any(pd.read_parquet(file)["variant"].nunique() > 1 for file in tmp_path.glob("runs/*"))
    return results.runs, results.curves


def test_an_edited_method_runs_again_alone_and_its_old_runs_are_kept(tmp_path, first):
    runs, curves = first
    guess.edit = 3
    with pytest.raises(ValueError, match=r"ours size=. has changed.*--redo 'ours size=.'"):
        js.sweep(study(), tmp_path)
    made = rival.runs
    again = js.sweep(study(), tmp_path, redo=["ours"])
    assert rival.runs == made
    assert again.runs["fun"].tolist() == pytest.approx([*9 * runs["fun"][:6], *runs["fun"][6:]], rel=1e-5)
    assert again.curves.groupby("cell", sort=False)["fun"].last().tolist() == again.runs["fun"][2::3].tolist()
    assert len(pd.read_parquet(tmp_path / "runs")) == len(pd.read_parquet(tmp_path / "curves")) == 9
    aside = js.load(tmp_path / "set-aside" / "1")
    pd.testing.assert_frame_equal(aside.runs, runs[:6])
    pd.testing.assert_frame_equal(aside.curves, curves[curves["cell"].isin(aside.runs["cell"])])
    assert js.sweep(study(), tmp_path).runs.equals(again.runs)

    with pytest.raises(ValueError, match=r"lacks ours size=.*--redo"):
        js.sweep(study(size=5), tmp_path)
    assert js.sweep(study(size=5), tmp_path, redo="ours").cells["variant"].tolist() == ["ours", "rival"]
    assert len(js.load(tmp_path / "set-aside" / "2").runs) == 6


def test_a_refused_redo_moves_nothing(tmp_path, first):
    files = {file: file.read_bytes() for file in tmp_path.rglob("*.*")}
    with pytest.raises(ValueError, match="Did you mean 'ours'"):
        js.sweep(study(), tmp_path, redo=["our"])
    with pytest.raises(ValueError, match="lacks rival"):
        js.sweep(study() | {"max_evaluations": 11}, tmp_path, redo=["ours"])
    with pytest.raises(ValueError, match="needs out"):
        js.sweep(study(), redo=["ours"])
    assert {file: file.read_bytes() for file in tmp_path.rglob("*.*")} == files


@pytest.mark.parametrize("writes", [0, 1, 2])
def test_a_crash_while_runs_are_set_aside_loses_none(tmp_path, first, monkeypatch, writes):
    runs, _ = first
    guess.edit = 3
    write = Folder._write
    allowed = iter(range(writes))

    def failing(self, piece):
        if next(allowed, None) is None:
            raise OSError("the disk is full")
        write(self, piece)

    monkeypatch.setattr(Folder, "_write", failing)
    with pytest.raises(OSError, match="disk is full"):
        js.sweep(study(), tmp_path, redo=["ours"])
    monkeypatch.undo()
    made = rival.runs
    again = js.sweep(study(), tmp_path, redo=["ours"])
    assert rival.runs == made
    assert again.runs["fun"].tolist() == pytest.approx([*9 * runs["fun"][:6], *runs["fun"][6:]], rel=1e-5)
    aside = pd.concat(js.load(folder).runs for folder in tmp_path.glob("set-aside/*"))
    assert set(aside["fun"]) == set(runs["fun"][:6])


def test_the_command_redoes_a_method_in_a_folder_of_the_first_release(tmp_path, float32):
    shutil.copytree(OLD / "folder", tmp_path / "out")
    before = js.load(tmp_path / "out")
    runs = before.runs
    variant = runs["variant"].iloc[0]
    with pytest.warns(UserWarning, match="The new ones may differ"):
        assert main(["run", str(OLD / "study.toml"), "--out", str(tmp_path / "out"), "--redo", variant]) == 0
    aside = js.load(tmp_path / "out" / "set-aside" / "1")
    assert aside.runs["fun"].tolist() == runs.loc[runs["variant"] == variant, "fun"].tolist()
    assert aside.hits.empty
    assert len(js.load(tmp_path / "out").select(variant=variant).hits)
