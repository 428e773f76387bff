"""Statistics of a study's results, as DataFrames. This is `js.stats`.

A run is *invalid* if it ended infeasible or at a value that is not finite. It is never dropped: it counts as infinity
in a summary, and ranks behind every valid run. Runs that reached a target rank first, by their evaluations.
"""

import numpy as np
import pandas as pd
from scipy import stats

from jaxswarm.analysis import comparisons
from jaxswarm.analysis.outcomes import PAIR, complete_ranks, known_label, outcomes
from jaxswarm.analysis.running_times import running_times
from jaxswarm.analysis.significance import critical_difference, friedman
from jaxswarm.analysis.tables import table
from jaxswarm.core.checks import real_number
from jaxswarm.studies.store.results import Results

__all__ = ["compare", "ranks", "summary", "table"]

_MOST_PAIRS = 1_000_000


def summary(results: Results, *, error: float | None = None, confidence: float = 0.95) -> pd.DataFrame:
    """A row for each variant on each case.

    Args:
        error: a run succeeds once it is within this of the known optimum. By default, once it reaches its target.
        confidence: the level of the intervals.

    Columns:
        runs, invalid: counts. One invalid run makes the mean infinite.
        mean, std, mean_low, mean_high: of the final values, with the sample deviation and Student's interval.
        median, median_low, median_high: with an interval that assumes no distribution. At 95% it needs six runs.
        best, worst: final values.
        nfev: the mean number of evaluations.
        success_rate, success_low, success_high: with Clopper and Pearson's interval. NaN where there is no goal.
        ert: the expected running time: all evaluations spent before success, divided by the number of successes.
    """
    tail = (1 - _probability("confidence", confidence)) / 2
    runs = outcomes(results)
    groups = runs.groupby(PAIR, sort=False)
    frame = groups.agg(runs=("value", "size"), invalid=("invalid", "sum")).reset_index()
    group, n = groups.ngroup().to_numpy(int), frame["runs"].to_numpy(int)
    values, nfev = runs["value"].to_numpy(float), runs["nfev"].to_numpy(float)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        frame = frame.assign(
            **_moments(values, group, n, tail),
            **_order_statistics(values, group, n, tail),
            nfev=np.bincount(group, nfev) / n,
            **_successes(_times(results, runs, error), nfev, group, n, tail),
        )
    return frame.iloc[np.argsort(pd.factorize(frame["case"])[0], kind="stable")].reset_index(drop=True)


def compare(results: Results, baseline: str | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
    """Two-sided Mann-Whitney tests within each case: of all pairs of variants, or of each against `baseline`.

    Columns:
        case, variant, against: what is compared.
        effect: Vargha and Delaney's A, the chance that a run of `variant` beats one of `against`. A tie counts half.
        p, p_holm: before and after Holm's correction for the tests of the same case.
        verdict: `variant` is "better" or "worse" at level `alpha`, or else "undecided", which does not mean equal.
    """
    runs, alpha = outcomes(results), _probability("alpha", alpha)
    if baseline is not None:
        return comparisons.with_baseline(runs, known_label(runs, "variant", baseline), alpha)
    if (pairs := comparisons.count_pairs(runs)) > _MOST_PAIRS:
        raise ValueError(
            f"there are {pairs:,} pairs to test, and the limit is {_MOST_PAIRS:,}. "
            "Give a baseline, or take fewer variants with results.select"
        )
    return comparisons.all_pairs(runs, alpha)


def ranks(results: Results, *, alpha: float = 0.05) -> pd.DataFrame:
    """A row for each variant, best first. They are ranked by their medians in each case that all of them have run.

    Columns:
        variant, mean_rank: 1 is best.
        cases: how many were used.
        p: of Friedman's test that all variants rank alike, or for two variants the sign test.
        critical_difference: by how much two mean ranks must differ in Nemenyi's test at level `alpha`.
    """
    runs, alpha = outcomes(results), _probability("alpha", alpha)
    by_case = complete_ranks(runs)
    if by_case.empty:
        raise ValueError("no case has runs of every variant. Finish the study, or take a part with results.select")
    cases, variants = by_case.shape
    frame = by_case.mean().sort_values(kind="stable").rename_axis("variant").reset_index(name="mean_rank")
    return frame.assign(
        cases=cases, p=friedman(by_case.to_numpy()), critical_difference=critical_difference(cases, variants, alpha)
    )


def _probability(name: str, value: float) -> float:
    if not 0 < real_number(name, value) < 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}")
    return float(value)


def _moments(values: np.ndarray, group: np.ndarray, n: np.ndarray, tail: float) -> dict[str, np.ndarray]:
    # Swarms reach values such as 1e-200, whose squares underflow. Scaling by a power of two rounds nothing.
    largest = np.zeros(len(n))
    np.maximum.at(largest, group, np.where(np.isfinite(values), np.abs(values), 0))
    power = np.frexp(largest)[1]
    scaled = pd.Series(np.ldexp(values, -power[group])).groupby(group)
    invalid = np.bincount(group, np.isinf(values)) > 0
    mean = np.where(invalid, np.inf, np.ldexp(scaled.mean().to_numpy(), power))
    std = np.where(invalid, np.nan, np.ldexp(scaled.std().to_numpy(), power))
    margin = stats.t.isf(tail, n - 1) * std / np.sqrt(n)
    return {"mean": mean, "std": std, "mean_low": mean - margin, "mean_high": mean + margin}


def _order_statistics(values: np.ndarray, group: np.ndarray, n: np.ndarray, tail: float) -> dict[str, np.ndarray]:
    ordered, first = values[np.lexsort([values, group])], np.cumsum(n) - n
    last = first + n - 1
    outside = stats.binom.ppf(tail, n, 0.5).astype(int) - 1  # runs beyond each end; -1 if there are too few
    inward = np.maximum(outside, 0)
    return {
        "median": ordered[first + (n - 1) // 2] / 2 + ordered[first + n // 2] / 2,
        "median_low": np.where(outside < 0, np.nan, ordered[first + inward]),
        "median_high": np.where(outside < 0, np.nan, ordered[last - inward]),
        "best": ordered[first],
        "worst": ordered[last],
    }


def _times(results: Results, runs: pd.DataFrame, error: float | None) -> np.ndarray:
    """Each run's evaluations until success: infinity if it failed, and NaN if it had no goal."""
    if error is None:
        return np.where(runs["reached"], runs["nfev"].to_numpy(float), np.where(runs["target"].isna(), np.nan, np.inf))
    if runs["f_opt"].isna().all() and not runs.empty:
        raise ValueError("error is measured from the optimum, which no problem here states. Give the study a target")
    return running_times(results, runs, [real_number("error", error, low=0)])[:, 0]


def _successes(
    times: np.ndarray, nfev: np.ndarray, group: np.ndarray, n: np.ndarray, tail: float
) -> dict[str, np.ndarray]:
    wins = np.bincount(group, np.where(np.isnan(times), np.nan, np.isfinite(times)))
    return {
        "success_rate": wins / n,
        "success_low": np.where(wins == 0, 0, stats.beta.ppf(tail, wins, n - wins + 1)),
        "success_high": np.where(wins == n, 1, stats.beta.isf(tail, wins + 1, n - wins)),
        "ert": np.bincount(group, np.minimum(times, nfev)) / wins,
    }
