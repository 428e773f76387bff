import json
import re
import signal
import subprocess
import sys
import time

import jax
import pandas as pd
import pytest
from matplotlib.image import imread

import jaxswarm as js
from jaxswarm.cli import main

pytestmark = pytest.mark.usefixtures("x64")  # the command turns x64 on; the fixture turns it off again


@pytest.mark.slow
def test_the_quick_study_reproduces_the_paper(tmp_path, capsys):
    assert main(["reproduce", "som-qpso", "--quick", "--out", str(tmp_path)]) == 0
    keys = ["method", "problem", "dim", "population"]
    table = pd.read_csv(tmp_path / "comparison.csv").set_index(keys).sort_index()
    runs = pd.read_parquet(tmp_path / "runs").groupby(keys)
    assert set(runs.size()) == {30}
    pd.testing.assert_series_equal(table["ours"], runs["fun"].mean(), check_names=False)
    assert (table["verdict"] == "agrees").equals(table["printed"].between(table["low"], table["high"]))
    assert table.loc["som-qpso1", "nfev"].eq(40 * 1001).all()

    ratio = (table["ours"] / table["printed"]).droplevel(["dim", "population"])
    assert ratio["pso-in"].between(1 / 5, 5).all()
    assert ratio["qpso"].between(1 / 5, 5).all()
    for variant in ("som-qpso1", "som-qpso2"):
        assert ratio[variant, "rosenbrock"] == pytest.approx(1, abs=0.2)
        assert 1 / 3 < ratio[variant, "rastrigin"] < 3
        assert ratio[variant, "griewank"] < 0.2
    printed = capsys.readouterr()
    assert "5.5382" in printed.out
    assert f"[{len(table)}/{len(table)}]" in printed.err


def test_list(capsys):
    assert main(["list"]) == 0
    words = set(capsys.readouterr().out.split())
    assert {*js.method_names(), "som-qpso"} <= words
    # A suite has one line for all of its members.
    assert all(name in words or re.split(r"-|(?<=zdt)|(?<=dtlz)", name)[0] in words for name in js.problem_names())


def test_errors_are_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert main(["reproduce", "som-qspo"]) == 2
    assert main(["reproduce", "som-qpso", "--out", str(tmp_path / "file")]) == 2
    misspelt, not_a_folder = capsys.readouterr().err.splitlines()
    assert "Did you mean 'som-qpso'" in misspelt
    assert "is a file" in not_a_folder


@pytest.mark.parametrize(
    ("paper", "figure"), [pytest.param("essqga", "landscape-rosenbrock", marks=pytest.mark.slow), ("mqpso", "beta")]
)
def test_other_statistics_controls_and_figures(paper, figure, tmp_path, capsys, monkeypatch):
    jax.config.update("jax_enable_x64", False)
    assert main(["reproduce", paper, "--quick", "--out", str(tmp_path)]) == 0
    runs = pd.read_parquet(tmp_path / "runs").groupby("cell")
    expected = runs.agg(mean=("fun", "mean"), std=("fun", "std"), best=("fun", "min"), converged=("success", "sum"))
    for row in pd.read_csv(tmp_path / "comparison.csv", dtype={"cell": str}).itertuples():
        assert row.low <= row.ours <= row.high
        assert row.ours == pytest.approx(expected.loc[row.cell, row.statistic])
    assert ("(control)" in capsys.readouterr().out) == (paper == "essqga")
    assert imread(tmp_path / "figures" / f"{paper}-{figure}.png").std() > 0.05

    monkeypatch.setattr("jaxswarm.papers.reproduction.save_figures", lambda *_: None)
    saved = pd.read_csv(tmp_path / "comparison.csv", dtype={"cell": str})
    pd.testing.assert_frame_equal(js.reproduce(paper, True, tmp_path), saved)  # in float32 the folder would refuse it
    assert not jax.config.jax_enable_x64


@pytest.mark.slow
def test_audit_of_a_users_own_method(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_swarms.py").write_text(
        "import jaxswarm as js\ndef mine(size): return js.method('random', population=size)"
    )
    assert main(["audit", "my_swarms:mine", "size=40", "--runs", "15", "--max-evaluations", "400", "--out", "a"]) == 0
    saved = json.loads((tmp_path / "a" / "audit.json").read_text())
    assert [saved[name] for name in ("origin_bias", "axis_bias", "beats_random")] == [False, False, False]
    assert {row["effect"] for row in saved["evidence"] if row["question"] == "random"} == {0.5}
    assert "Beats random search? No." in capsys.readouterr().out
    assert main(["audit", "my_swarms:other"]) == main(["audit", "qpso", "beta={linear=[1]}"]) == 2


@pytest.mark.parametrize("moment", ["import", "run"])
def test_ctrl_c_three_times_exits_with_130_and_no_traceback(moment, tmp_path):
    (tmp_path / "s.toml").write_text('max_generations = 1e7\nmethods = "auto"\nproblems = "rastrigin"')
    command = [sys.executable, "-X", "importtime", "-m", "jaxswarm", "run", "s.toml", "--out", "out"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        try:
            next(line for line in process.stderr if ("jaxswarm.interrupts" if moment == "import" else "[0/1]") in line)
            for _ in range(3):
                process.send_signal(signal.SIGINT)
                time.sleep(0.02)
            said = [line for line in process.stderr if not line.startswith(("import time", "[0/1]"))]
            assert (process.wait(), set(said)) == (130, {"jaxswarm: interrupted\n"})
        finally:
            process.kill()
