import io

import numpy as np
import pandas as pd
import pytest

import jaxswarm as js


def as_frame(text):
    return pd.read_csv(io.StringIO(text.replace("*", "")), index_col=0)[:-1]


def test_a_designs_tables_give_its_costs_and_its_best_design(tmp_path, x64):
    vessel = js.problem("pressure-vessel")
    results = js.sweep({"runs": 5, "max_evaluations": 400, "methods": "pso", "problems": "pressure-vessel"}, tmp_path)
    costs = results.runs["fun"]
    assert f"{costs.mean():.5e}" in js.stats.paper_table(results, format="text")
    table = as_frame(js.stats.design_table(tmp_path, format="csv"))["pso"]
    expected = [costs.min(), costs.mean(), costs.max()]
    assert table[["Best", "Mean", "Worst"]].astype(float).tolist() == pytest.approx(expected, rel=1e-6)
    assert float(table["Deviation"]) == pytest.approx(costs.std(), rel=1e-2)
    assert table["Feasible runs"] == "5/5"
    x = table[["x1", "x2", "x3", "x4"]].to_numpy(float)
    assert vessel(x) == pytest.approx(costs.min(), rel=1e-6)
    assert table[["g1", "g2", "g3"]].to_numpy(float) == pytest.approx(
        np.array(vessel.constraints(x)), rel=1e-2, abs=1e-6
    )


def test_a_users_design_has_its_own_names_and_sign_and_costs_no_further_call(tmp_path):
    calls = []

    def area(p):
        calls.append(p)
        return p["width"] * p["sides"].sum()

    problem = {
        "name": js.host(area),
        "bounds": {"width": (0, 5), "sides": js.Real(0, 5, 2)},
        "constraints": lambda p: np.array([p["width"] + p["sides"].sum() - 6, -1]),
        "maximize": True,
    }
    results = js.sweep({"runs": 2, "max_evaluations": 80, "methods": "pso", "problems": problem})
    assert len(calls) == 160
    js.report(results, tmp_path)
    table = as_frame((tmp_path / "tables" / "design-1-area-3-d.csv").read_text(encoding="utf-8"))["pso"]
    length = float(table["sides[0]"]) + float(table["sides[1]"])
    assert float(table["Best"]) == pytest.approx(results.runs["fun"].max()) == float(table["width"]) * length
    assert float(table["g1"]) == pytest.approx(float(table["width"]) + length - 6, rel=1e-2, abs=1e-5)
    assert float(table["g2"]) == -1


def test_runs_that_are_infeasible_are_counted_and_not_averaged(made_up):
    results = made_up({"beam": {"a": {"fun": [1, 2, 0.5], "violation": [0, 0, 1]}, "b": {"fun": [1], "violation": 1}}})
    table = as_frame(js.stats.design_table(results, format="csv")).fillna("n/a")
    assert table.loc[["Best", "Mean", "Feasible runs", "x1"]].values.tolist() == [
        ["1", "n/a"],
        ["1.5", "n/a"],
        ["2/3", "0/1"],
        ["1", "n/a"],
    ]
