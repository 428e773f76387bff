import dataclasses

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure


@dataclasses.dataclass
class MadeUp:
    """Results whose values a test chooses."""

    runs: pd.DataFrame
    curves: pd.DataFrame
    cells: pd.DataFrame
    failures: pd.DataFrame
    settings: list
    title: str
    environment: dict

    def select(self, **columns):
        cells = self.cells
        for name, wanted in columns.items():
            cells = cells[cells[name].isin(wanted if isinstance(wanted, list) else [wanted])]
        frames = {name: getattr(self, name) for name in ("runs", "curves", "cells", "failures")}
        return dataclasses.replace(self, **{k: v[v["cell"].isin(cells["cell"])] for k, v in frames.items()})


def _made_up(values, settings=None, title="A study", **shared):
    """From {case: {variant: final values, or columns of runs, or the text of an error}}.

    A run's curve is its final value plus 100, plus 1 and plus 0, after 10, 20 and all of its evaluations.
    """
    cells, runs, failures = [], [], []
    for case, variants in values.items():
        for variant, given in variants.items():
            labels = {"cell": str(len(cells)), "case": case, "variant": variant, "method": "pso", "population": 10}
            labels |= (settings or {}).get(variant, {})
            if isinstance(given, str):
                cells.append(labels | {"runs": 5, "done": 0})
                failures.append(labels | {"error": given})
                continue
            defaults = {"f_opt": 0.0, "target": np.nan, "violation": 0.0, "nfev": 100}
            columns = labels | defaults | shared | (given if isinstance(given, dict) else {"fun": given})
            count = len(columns["fun"])
            for run in range(count):
                runs.append({k: v[run] if np.ndim(v) else v for k, v in columns.items()} | {"run": run})
            cells.append(labels | {"runs": count, "done": count})
    frame = pd.DataFrame(
        runs, columns=None if runs else [*cells[0], "run", "fun", "f_opt", "target", "violation", "nfev"]
    )
    fun = frame["fun"].astype(float)
    frame["success"] = np.isfinite(fun) & (frame["violation"] == 0) & ~(fun > frame["target"])
    last = frame[["cell", "run", "nfev"]].assign(fun=fun.where(frame["violation"] == 0))
    points = [last.assign(nfev=10, fun=last["fun"] + 100), last.assign(nfev=20, fun=last["fun"] + 1), last]
    return MadeUp(
        frame,
        pd.concat(points).sort_index(kind="stable").reset_index(drop=True),
        pd.DataFrame(cells),
        pd.DataFrame(failures, columns=["cell", "variant", "case", "error"]),
        list(dict.fromkeys(["population", *(name for given in (settings or {}).values() for name in given)])),
        title,
        {"precision": "float64", "device": "cpu", "versions": {"jax": "0.10.2"}},
    )


@pytest.fixture
def made_up():
    return _made_up


@pytest.fixture
def ax():
    return Figure().subplots()
