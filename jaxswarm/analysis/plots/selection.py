"""Which runs a plot shows, and in which colours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxswarm.analysis.outcomes import known_label, outcomes, shortfall_limit, to_errors
from jaxswarm.studies.store.results import Results

LineStyle = dict[str, Any]  # keyword arguments of `Axes.plot`

_COLORS = 10
_DASHES = ("-", "--", "-.", ":")


def select_runs(
    results: Results, case: str | None, variants: Sequence[str] | None, floor: float | None
) -> pd.DataFrame:
    """Return the `outcomes` of one case and of some variants, in the order given. None stands for all."""
    runs = outcomes(results, floor)
    if runs.empty:
        raise ValueError("these results hold no runs to plot")
    if case is not None:
        runs = runs[runs["case"] == known_label(runs, "case", case)]
    if variants is None:
        return runs
    if isinstance(variants, str) or not len(variants):
        raise ValueError(f"variants must be a list of labels, such as {[runs['variant'].iloc[0]]}, not {variants!r}")
    labels = dict.fromkeys(known_label(runs, "variant", variant) for variant in variants)
    return pd.concat(runs[runs["variant"] == label] for label in labels)


def select_case(
    results: Results, case: str | None, variants: Sequence[str] | None, floor: float | None
) -> pd.DataFrame:
    """Return the runs that `select_runs` does, which must be of one case."""
    runs = select_runs(results, case, variants, floor)
    if len(cases := runs["case"].unique()) > 1:
        raise ValueError(f"this plot shows one case, and the results have {len(cases)}. Give one, as case={cases[0]!r}")
    return runs


def plotted_column(runs: pd.DataFrame) -> tuple[str, float]:
    """Return what one case's plots show, "error" or "value", and how far below zero a log axis still draws it."""
    case = runs.iloc[0]
    return ("value", 0.0) if pd.isna(case["f_opt"]) else ("error", float(shortfall_limit(case)))


def errors_if_known(values: np.ndarray, runs: pd.DataFrame) -> np.ndarray:
    """Return values of one case as errors, or unchanged if its optimum is unknown."""
    case = runs.iloc[0]
    return values if pd.isna(case["f_opt"]) else to_errors(values, case)


def line_styles(results: Results, runs: pd.DataFrame) -> dict[str, LineStyle]:
    """Return each variant's line style. It is the same in every plot of `results`, unless there are too many."""
    variants = results.cells["variant"].unique()
    if len(variants) > _COLORS * len(_DASHES):
        variants = runs["variant"].unique()
    return {
        variant: {"color": f"C{index % _COLORS}", "linestyle": _DASHES[index // _COLORS % len(_DASHES)]}
        for index, variant in enumerate(variants)
    }
