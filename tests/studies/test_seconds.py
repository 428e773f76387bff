"""A cell's time, on clocks that count something else."""

import itertools
import time
import types

import jax
import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.engine import run

QPSO = {"name": "qpso", "population": 8, "beta": [0.6, 0.75]}
STUDY = {"runs": 4, "max_generations": 10, "methods": QPSO, "problems": {"name": "sphere", "dim": 3, "bounds": [-1, 2]}}


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr("jaxswarm.studies.execution.groups.cores", lambda: 1)
    return lambda read: monkeypatch.setattr(
        run, "time", types.SimpleNamespace(perf_counter=read, monotonic=time.monotonic)
    )


def test_seconds_add_up_over_resumes_and_survive_new_columns(clock, tmp_path):
    calls = []
    clock(lambda: len(calls))
    problem = {"name": lambda x: calls.append(x) or x @ x, "bounds": [(-1, 2)] * 3, "host": True}
    study = STUDY | {"runs": 2, "max_generations": 3, "problems": problem}
    assert js.sweep(study).cells["seconds"].tolist() == js.sweep(study, tmp_path).cells["seconds"].tolist() == [64, 64]
    js.sweep(study | {"runs": 3, "methods": [QPSO, QPSO | {"beta": 0.5, "boundary": "clip"}]}, tmp_path)
    assert js.load(tmp_path).cells["seconds"].tolist() == [96, 96, 96]
    assert js.load(tmp_path).select(beta=0.5).cells["seconds"].tolist() == [96]
    assert "seconds" not in [*js.load(tmp_path).runs, *pd.read_parquet(tmp_path / "runs")]


def test_cells_share_a_block_by_their_evaluations(clock):
    clock(itertools.chain([0], itertools.repeat(7)).__next__)
    results = js.sweep(STUDY | {"target": 0.05})
    spent = results.runs.groupby("cell", sort=False)["nfev"].sum()
    assert spent.nunique() == 2
    np.testing.assert_allclose(results.cells["seconds"], 7 * spent / spent.sum())


def test_compiling_is_left_out(clock, compiles):
    clock(lambda: len(compiles))
    box = {"bounds": [(-1, 2)] * 11, "constraints": lambda x: x[0]}
    problems = [{"name": jax.numpy.sum, "polish": True, **box}, {"name": np.prod, "host": True, **box}]
    results = js.sweep({"runs": 2, "max_generations": 3, "methods": js.method("random"), "problems": problems})
    assert compiles
    assert results.runs["njev"].any()
    assert results.cells["seconds"].tolist() == [0, 0]
