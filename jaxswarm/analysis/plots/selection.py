"""Which runs a plot shows, and in which colours."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxswarm.analysis.outcomes import known_label, outcomes, rounding
from jaxswarm.studies.store.results import Results

_COLORS = 10
_DASHES = ("-", "--", "-.", ":")


def chosen_runs(results: Results, case: str | None, variants: Sequence[str] | None) -> pd.DataFrame:
    """The `outcomes` of a case or of all, and of some variants, in the order given, or of all."""
    runs = outcomes(results)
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


def one_case(results: Results, case: str | None, variants: Sequence[str] | None) -> pd.DataFrame:
    runs = chosen_runs(results, case, variants)
    if len(cases := runs["case"].unique()) > 1:
        raise ValueError(f"this plot shows one case, and the results have {len(cases)}. Give one, as case={cases[0]!r}")
    return runs


def measure(runs: pd.DataFrame) -> tuple[float, str, float]:
    """What to subtract from one case's values, the name of what remains, and how far below zero rounding takes it."""
    f_opt = runs["f_opt"].iloc[0]
    return (0.0, "value", 0.0) if pd.isna(f_opt) else (float(f_opt), "error", rounding(runs).iloc[0])


def styles(results: Results, runs: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Each variant's line. It is the same in every plot of `results`, unless there are too many to tell apart."""
    variants = results.cells["variant"].unique()
    if len(variants) > _COLORS * len(_DASHES):
        variants = runs["variant"].unique()
    return {
        variant: {"color": f"C{index % _COLORS}", "linestyle": _DASHES[index // _COLORS % len(_DASHES)]}
        for index, variant in enumerate(variants)
    }
