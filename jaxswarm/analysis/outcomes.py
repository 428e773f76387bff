"""How a study's runs ended, and their order from best to worst, which every test and ranking uses."""

from typing import Any

import numpy as np
import pandas as pd

from jaxswarm.core.checks import known_name
from jaxswarm.studies.store.results import Results

PAIR = ["case", "variant"]


def outcomes(results: Results) -> pd.DataFrame:
    """`results.runs`, with these columns added.

    invalid: the run ended infeasible, or at a value that is not finite.
    value: `fun`, or infinity if the run is invalid.
    reached: it had a target, and reached it.
    standing: lower is better. Runs that reached the target come first, the quickest ahead, because how far a run
        overshot is chance. The others follow by violation and then by value, with NaN last.
    """
    if not hasattr(results, "runs"):
        raise TypeError(f"results must come from js.sweep or js.load, not be a {type(results).__name__}")
    runs = results.runs.reset_index(drop=True).astype(dict.fromkeys(["fun", "violation", "f_opt", "target"], float))
    finite, violation = np.isfinite(runs["fun"]), runs["violation"].fillna(np.inf)
    invalid, reached = ~finite | (violation > 0), runs["success"].astype(bool) & runs["target"].notna()
    keys = [runs["fun"].isna(), violation, ~reached, runs["fun"].where(finite, np.inf).mask(reached, runs["nfev"])]
    standing = runs.groupby([key.to_numpy() for key in keys]).ngroup()
    return runs.assign(invalid=invalid, value=runs["fun"].mask(invalid, np.inf), reached=reached, standing=standing)


def rounding(runs: pd.DataFrame) -> pd.Series:
    """How far each run may fall below a known optimum without having beaten it. Each variable's term is rounded."""
    return np.maximum(1e-5 * runs["f_opt"].abs(), 1e-4 * runs["dim"])


def case_ranks(runs: pd.DataFrame) -> pd.DataFrame:
    """The `rank` of each variant within each case, by its median run: a row for each pair, a case's best first."""
    capped = runs.assign(value=runs["value"].mask(runs["reached"], runs["target"]))
    medians = capped.groupby(PAIR, sort=False).agg(
        value=("value", "median"), middle=("standing", "median"), mean=("standing", "mean"), target=("target", "first")
    )
    # Values cannot order medians that are invalid or on target, but standings can.
    medians["middle"] = medians["middle"].where(np.isinf(medians["value"]) | (medians["value"] <= medians["target"]), 0)
    medians["rank"] = medians.groupby(["value", "middle"]).ngroup().groupby("case").rank()
    table = medians.reset_index()
    return table.iloc[np.lexsort([table["mean"], table["rank"], pd.factorize(table["case"])[0]])][[*PAIR, "rank"]]


def complete_ranks(runs: pd.DataFrame) -> pd.DataFrame:
    """Ranks as cases x variants, of the cases in which every variant has runs."""
    table = case_ranks(runs).pivot(index="case", columns="variant", values="rank")
    return table.reindex(index=runs["case"].unique(), columns=runs["variant"].unique()).dropna()


def known_label(runs: pd.DataFrame, column: str, label: Any) -> str:
    """The case or variant that `label` spells. An exact match wins, since two labels may differ only by a sign."""
    labels = list(runs[column].unique())
    if not labels:
        raise ValueError("these results hold no runs")
    return label if label in labels else known_name(column, label, labels)
