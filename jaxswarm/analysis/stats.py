"""Statistics of a study's results, as DataFrames. This is `js.stats`.

A run is *invalid* if it ended infeasible or at a value that is not finite. It is never dropped: it counts as infinity
in a summary, and ranks behind every valid run. Runs that reached a target rank first, by their evaluations.
Values that differ only by rounding are ties. With `floor=`, errors below it count as zero.
"""

import warnings

import numpy as np
import pandas as pd

from jaxswarm.analysis import comparisons, descriptive
from jaxswarm.analysis.outcomes import known_label, optimum_tolerance, outcomes
from jaxswarm.analysis.running_times import running_times
from jaxswarm.analysis.tables import table
from jaxswarm.core.checks import real_number
from jaxswarm.studies.store.results import Results

__all__ = ["compare", "ranks", "summary", "table"]

_MOST_PAIRS = 1_000_000


def summary(
    results: Results, *, error: float | None = None, confidence: float = 0.95, floor: float | None = None
) -> pd.DataFrame:
    """Summarize the runs, in a row for each variant on each case.

    Args:
        error: a run succeeds once it is within this of the known optimum. By default, once it reaches its target.
        confidence: the level of the intervals.
        floor: a run that ends less than this from the known optimum counts as having ended at it.

    Columns:
        runs, invalid: counts. One invalid run makes the mean infinite.
        mean, std, mean_low, mean_high: of the final values, with the sample deviation and Student's interval.
        median, median_low, median_high: with an interval that assumes no distribution. At 95% it needs six runs.
        best, worst: final values.
        nfev: the mean number of evaluations.
        success_rate, success_low, success_high: with Clopper and Pearson's interval. NaN where there is no goal.
        ert: the expected running time: all evaluations spent before success, divided by the number of successes.
        f_opt, mean_error, median_error, best_error, worst_error: the optimum, and the final values less it. It is
            subtracted from each run before averaging. NaN where it is unknown.
    """
    confidence, runs = _check_probability("confidence", confidence), outcomes(results, floor)
    times = None if error is None else _times_to_error(results, runs, error)
    return descriptive.summarize(runs, confidence, times)


def compare(
    results: Results, baseline: str | None = None, *, alpha: float = 0.05, floor: float | None = None
) -> pd.DataFrame:
    """Run two-sided Mann-Whitney tests within each case: of all pairs of variants, or of each against `baseline`.

    Values that differ only by rounding tie, and so do all errors below `floor`.

    Columns:
        case, variant, against: what is compared.
        effect: Vargha and Delaney's A, the chance that a run of `variant` beats one of `against`. A tie counts half.
        p, p_holm: before and after Holm's correction for the tests of the same case.
        verdict: `variant` is "better" or "worse" at level `alpha`, or else "undecided", which does not mean equal.
    """
    runs, alpha = outcomes(results, floor), _check_probability("alpha", alpha)
    if baseline is not None:
        return comparisons.compare_with_baseline(runs, known_label(runs, "variant", baseline), alpha)
    if (pairs := comparisons.count_pairs(runs)) > _MOST_PAIRS:
        raise ValueError(
            f"there are {pairs:,} pairs to test, and the limit is {_MOST_PAIRS:,}. "
            "Give a baseline, or take fewer variants with results.select"
        )
    return comparisons.compare_all_pairs(runs, alpha)


def ranks(results: Results, *, alpha: float = 0.05, floor: float | None = None) -> pd.DataFrame:
    """Rank the variants by their medians in each case that all of them have run: a row for each, best first.

    Medians that differ only by rounding tie. Errors below `floor` count as zero.

    Columns:
        variant, mean_rank: 1 is best.
        cases: how many were used.
        p: of Friedman's test that all variants rank alike, or for two variants the sign test.
        critical_difference: by how much two mean ranks must differ in Nemenyi's test at level `alpha`.
    """
    runs, alpha = outcomes(results, floor), _check_probability("alpha", alpha)
    if (frame := comparisons.rank_variants(runs, alpha)) is None:
        raise ValueError("no case has runs of every variant. Finish the study, or take a part with results.select")
    return frame


def _check_probability(name: str, value: float) -> float:
    if not 0 < real_number(name, value) < 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}")
    return float(value)


def _times_to_error(results: Results, runs: pd.DataFrame, error: float) -> np.ndarray:
    """Return each run's evaluations until it came within `error` of the optimum, after checking `error`."""
    if runs["f_opt"].isna().all() and not runs.empty:
        raise ValueError("error is measured from the optimum, which no problem here states. Give the study a target")
    error, finest = real_number("error", error, low=0), optimum_tolerance(runs)
    if error and (too_fine := finest > np.maximum(error, runs["floor"].to_numpy())).any():
        first = int(too_fine.argmax())
        warnings.warn(
            f"error={error:g} is finer than the rounding of {runs['case'].iloc[first]!r}, where a run within "
            f"{finest[first]:.1g} of the optimum counts as a success. Raise error, or compute in float64",
            stacklevel=3,
        )
    return running_times(results, runs, [error])[:, 0]
