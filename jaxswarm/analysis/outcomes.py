"""How a study's runs ended: their values, their errors, and the order that every test and ranking uses."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxswarm.analysis import rounding
from jaxswarm.core.checks import known_name, real_number
from jaxswarm.studies.store.results import Results

PAIR = ["case", "variant"]

_NUMBERS = ["fun", "violation", "f_opt", "target"]
# Settings are left out, since their names could clash with the added columns.
_COLUMNS = [*PAIR, "cell", "run", "method", "problem", "dim", "nfev", "nit", "njev", "success", *_NUMBERS]


def outcomes(results: Results, floor: float | None = None) -> pd.DataFrame:
    """Return a row for each run, with its labels and outcome from `results.runs` and these columns.

    invalid: the run ended infeasible, or at a value that is not finite.
    value: `fun`, or infinity if the run is invalid, or `f_opt` if it is within `floor` of that.
    error: the value's `to_errors`.
    reached: it had a target, and reached it.
    tier, score, tolerance: what `rounding.tied_ranks` orders runs by. Runs that reached the target come first, the
        quickest ahead, because how far a run overshot is chance. The others follow by violation and then by value,
        with NaN last.
    standing: that order among all the runs of a case. Lower is better.
    eps, terms, f_opt_rounding, floor: the same throughout a case, for `tolerance` and `to_errors`.
    """
    if not hasattr(results, "runs"):
        raise TypeError(f"results must come from js.sweep or js.load, not be a {type(results).__name__}")
    runs = results.runs[_COLUMNS].reset_index(drop=True).astype(dict.fromkeys(_NUMBERS, float))
    runs = runs.assign(**_rounding_columns(runs, results.environment["precision"]), floor=_check_floor(floor, runs))
    finite, violation = np.isfinite(runs["fun"]), runs["violation"].fillna(np.inf)
    invalid, reached = ~finite | (violation > 0), runs["success"].astype(bool) & runs["target"].notna()
    floored = (runs["floor"] > 0) & (np.abs(to_errors(runs["fun"], runs)) < runs["floor"])
    fun = runs["fun"].where(finite, np.inf).mask(floored, runs["f_opt"])
    value, case = fun.mask(invalid, np.inf), pd.factorize(runs["case"])[0]
    by_violation = rounding.tied_ranks(violation, rounding.tolerance(violation, runs["eps"]), case)
    tier = runs.groupby([case, runs["fun"].isna().to_numpy(), by_violation, ~reached.to_numpy()]).ngroup()
    score = fun.mask(reached, runs["nfev"])
    slack = np.where(reached, 0, tolerance(fun, runs))
    return runs.assign(
        invalid=invalid,
        value=value,
        error=to_errors(value, runs),
        reached=reached,
        tier=tier,
        score=score,
        tolerance=slack,
        standing=rounding.tied_ranks(score, slack, tier),
    )


def tolerance(values: ArrayLike, runs: pd.DataFrame | pd.Series) -> np.ndarray:
    """Return how far rounding may have moved `values`. `runs` is a row of `outcomes` for each, or one for all."""
    return rounding.tolerance(values, runs["eps"], runs["f_opt"], runs["terms"])


def optimum_tolerance(runs: pd.DataFrame | pd.Series) -> np.ndarray:
    """Return the largest error that may be rounding alone, for rows of `outcomes`."""
    return rounding.tolerance(np.maximum(np.abs(runs["f_opt"]), runs["terms"]), runs["eps"])


def shortfall_limit(runs: pd.DataFrame | pd.Series) -> np.ndarray:
    """Return how far below its optimum a run must end before that optimum is called wrong, for rows of `outcomes`.

    It is generous, because a user's formula may round a term for each variable, in float32.
    """
    return np.maximum(1e-5 * np.abs(runs["f_opt"]), 1e-4 * runs["dim"])


def to_errors(values: ArrayLike, runs: pd.DataFrame | pd.Series) -> np.ndarray:
    """Return `values` less the optimum, or NaN if that is unknown. `runs` is as for `tolerance`.

    An error is 0 at the optimum as the runs' precision holds it, within the floor, and where only rounding, of the
    value or of the stated optimum, makes it negative.
    """
    values, f_opt = np.asarray(values, float), np.asarray(runs["f_opt"], float)
    with np.errstate(over="ignore"):
        errors, held = values - f_opt, np.where(runs["eps"] == rounding.FLOAT32_EPS, f_opt.astype(np.float32), f_opt)
    rounded = (errors < 0) & (-errors <= optimum_tolerance(runs) + np.asarray(runs["f_opt_rounding"]))
    return np.where((values == held) | rounded | (np.abs(errors) < np.asarray(runs["floor"])), 0.0, errors)


def case_ranks(runs: pd.DataFrame) -> pd.DataFrame:
    """Return the `rank` of each variant within each case, by its median run: a row for each, a case's best first."""
    capped = runs.assign(value=runs["value"].mask(runs["reached"], runs["target"]))
    medians = capped.groupby(PAIR, sort=False).agg(
        value=("value", "median"),
        middle=("standing", "median"),
        mean=("standing", "mean"),
        **{name: (name, "first") for name in ("target", "eps", "f_opt", "terms")},
    )
    table = medians.reset_index()
    case, on_target = pd.factorize(table["case"])[0], table["value"] <= table["target"]
    invalid = np.isinf(table["value"])
    # Values cannot order medians that are invalid or on target, but standings can.
    by_standing = on_target | invalid
    table["rank"] = rounding.tied_ranks(
        table["value"].mask(by_standing, table["middle"]),
        np.where(by_standing, 0, tolerance(table["value"], table)),
        3 * case + np.select([on_target, invalid], [0, 2], 1),
    )
    table["rank"] = table.groupby("case")["rank"].rank()
    return table.iloc[np.lexsort([table["mean"], table["rank"], case])][[*PAIR, "rank"]]


def complete_ranks(runs: pd.DataFrame) -> pd.DataFrame:
    """Return ranks as cases x variants, of the cases in which every variant has runs."""
    table = case_ranks(runs).pivot(index="case", columns="variant", values="rank")
    return table.reindex(index=runs["case"].unique(), columns=runs["variant"].unique()).dropna()


def variant_settings(results: Results, runs: pd.DataFrame) -> pd.DataFrame:
    """Return the settings of the cells that `runs` come from, indexed by variant."""
    cells = results.cells[results.cells["cell"].isin(runs["cell"].unique())]
    return cells.drop_duplicates("variant").set_index("variant")[results.settings]


def known_label(runs: pd.DataFrame, column: str, label: str) -> str:
    """Return the case or variant that `label` spells. An exact match wins, since two may differ only by a sign."""
    labels = list(runs[column].unique())
    if not labels:
        raise ValueError("these results hold no runs")
    return label if label in labels else known_name(column, label, labels)


def _check_floor(floor: float | None, runs: pd.DataFrame) -> float:
    """Return `floor`, or 0 for None. It needs an optimum: raise if no case has one, and warn if some have none."""
    if floor is None or not real_number("floor", floor, low=0):
        return 0.0
    unknown = runs.loc[runs["f_opt"].isna(), "case"].unique()
    if len(unknown) and runs["f_opt"].isna().all():
        raise ValueError(
            "floor is measured from the optimum, which no problem here states. Give each problem its f_opt"
        )
    if len(unknown):
        warnings.warn(
            f"floor does not apply where the optimum is unknown: to {len(unknown)} of {runs['case'].nunique()} cases, "
            f"such as {unknown[0]!r}. Give each problem its f_opt",
            stacklevel=4,
        )
    return float(floor)


def _rounding_columns(runs: pd.DataFrame, precision: str) -> dict[str, np.ndarray]:
    """Return what limits the accuracy of each run's case."""
    eps, terms, f_opt_rounding = np.empty((3, len(runs)))
    fun, names, dims, optima = (runs[name].to_numpy() for name in ("fun", "problem", "dim", "f_opt"))
    for rows in runs.groupby("case").indices.values():
        f_opt = float(optima[rows[0]])
        eps[rows] = rounding.machine_epsilon(fun[rows], precision)
        terms[rows] = rounding.cancelled_terms(names[rows[0]], int(dims[rows[0]]), f_opt)
        f_opt_rounding[rows] = rounding.decimal_rounding(f_opt)
    return {"eps": eps, "terms": terms, "f_opt_rounding": f_opt_rounding}
