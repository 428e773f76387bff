"""Statistics of results, as DataFrames, and the table of a paper. This is `js.stats`.

`results` are a study's results or folder, a DataFrame or CSV file, or a list of those, side by side. A table of runs
has the columns method, problem, run, and fun or error. A published one has method, problem, mean or mean_error, std
and runs, and its methods are marked "(quoted)".

A run is *invalid* if it ended infeasible or at a value that is not finite. It is never dropped: it counts as infinity
in a summary, and ranks behind every valid run. Runs that reached a target rank first, by their evaluations.
Values that differ only by rounding are ties. With `floor=`, errors below it count as zero.

Where a case is maximised, values keep their sign, the best is the highest, an invalid run counts as minus infinity,
and an error is the optimum less the value. A table says so in a column maximize. With several objectives, a run's
value is the hypervolume of its front, which is maximised.
"""

import numpy as np
import pandas as pd

from jaxswarm.analysis import behaviour, comparisons, descriptive, designs, paper_tables
from jaxswarm.analysis.layouts import render
from jaxswarm.analysis.means import with_quoted
from jaxswarm.analysis.outcomes import all_outcomes, known_label, optimum_tolerance
from jaxswarm.analysis.rankings import AVERAGES, rank_variants
from jaxswarm.analysis.running_times import running_times
from jaxswarm.analysis.sources import Collection, Sources, collect
from jaxswarm.analysis.tables import SUFFIXES, table
from jaxswarm.analysis.wording import listed
from jaxswarm.core.checks import known_name, real_number, warn, whole_number
from jaxswarm.engine.behaviour import DIVERSITY

__all__ = ["compare", "design_table", "exploration", "paper_table", "ranks", "speed_table", "summary", "table"]

_MOST_PAIRS = 1_000_000


def summary(
    results: Sources, *, error: float | None = None, confidence: float = 0.95, floor: float | None = None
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
            With `error` it needs a study's curves.
        f_opt, mean_error, median_error, best_error, worst_error: the optimum, and the final values less it. It is
            subtracted from each run before averaging. NaN where it is unknown.
        maximize: present if any case is maximised.
        indicator, reference: present if any case has several objectives, and so gives hypervolumes up to that point.
    """
    confidence, collection = _check_probability("confidence", confidence), collect(results)
    found = all_outcomes(collection, floor)
    times = None if error is None else _times_to_error(collection, found.runs, error)
    frame = with_quoted(descriptive.summarize(found.runs, confidence, times), found.quoted)
    return descriptive.with_references(descriptive.with_users_sign(frame, found.maximised), found.references)


def compare(
    results: Sources, baseline: str | None = None, *, alpha: float = 0.05, floor: float | None = None
) -> pd.DataFrame:
    """Run two-sided Mann-Whitney tests within each case: of all pairs of variants, or of each against `baseline`.

    Values that differ only by rounding tie, and so do all errors below `floor`. A pair with a quoted variant gets
    Welch's test of the means instead, and no effect.

    Columns:
        case, variant, against: what is compared.
        effect: Vargha and Delaney's A, the chance that a run of `variant` beats one of `against`. A tie counts half.
        p, p_holm: before and after Holm's correction for the tests of the same case.
        verdict: `variant` is "better" or "worse" at level `alpha`, or else "undecided", which does not mean equal.
    """
    found, alpha = all_outcomes(results, floor), _check_probability("alpha", alpha)
    if baseline is not None:
        return comparisons.compare_with_baseline(found, known_label(found.labels, "variant", baseline), alpha)
    if (pairs := comparisons.count_pairs(found.labels)) > _MOST_PAIRS:
        raise ValueError(
            f"there are {pairs:,} pairs to test, and the limit is {_MOST_PAIRS:,}. "
            "Give a baseline, or take fewer variants with results.select"
        )
    return comparisons.compare_all_pairs(found, alpha)


def ranks(
    results: Sources,
    baseline: str | None = None,
    *,
    alpha: float = 0.05,
    floor: float | None = None,
    average: str = "median",
) -> pd.DataFrame:
    """Rank the variants in each case that all of them have run, and test across cases: a row for each, best first.

    They rank by the "median" or the "mean" of their runs, and quoted variants only by the mean. Averages that differ
    only by rounding tie. Errors below `floor` count as zero.

    Columns:
        variant, mean_rank: 1 is best.
        cases: how many were used.
        p: of Friedman's test that all variants rank alike, or for two variants the sign test.
        critical_difference: by how much two mean ranks must differ in Nemenyi's test at level `alpha`.
        statistic: Friedman's chi-square, corrected for ties. NaN for two variants.

    With a `baseline`, each other variant also has:
        z, p_z, p_holm: its lead over the baseline in mean rank, in standard errors, and the two-sided p-value before
            and after Holm's correction.
        verdict: it is "better" or "worse" than the baseline if both `p` and `p_holm` are within `alpha`.
        r_plus, r_minus: Wilcoxon's signed-rank sums of the cases in which its average is better than the baseline's,
            and worse. Ties are split between them.
        p_wilcoxon, p_wilcoxon_holm: that test's two-sided p-value, before and after Holm's correction.
    """
    found, alpha = all_outcomes(results, floor), _check_probability("alpha", alpha)
    average = known_name("average", average, AVERAGES)
    baseline = None if baseline is None else known_label(found.labels, "variant", baseline)
    if average == "median" and (quoted := list(found.quoted["variant"].unique())):
        message = f'there are no medians of {listed(quoted)}. Rank with average="mean" to include them'
        if baseline in quoted or found.runs.empty:
            raise ValueError(message)
        warn(message)
    if (frame := rank_variants(found, alpha, average, baseline)) is None:
        raise ValueError("no case has runs of every variant. Finish the study, or take a part with results.select")
    return frame


def paper_table(
    results: Sources,
    baseline: str | None = None,
    format: str = "latex",
    *,
    alpha: float = 0.05,
    floor: float | None = None,
    average: str = "median",
    digits: int | None = None,
) -> str:
    """Return the table of a paper: problems x methods, with mean ± deviation, marks, totals, mean ranks and a legend.

    It gives errors where the optimum is known, but the costs of the built-in designs, and the best mean of each row in
    bold. A mark is the verdict of the test of `compare` on the final values: + if that column's method is better than
    `baseline`, - if it is worse, and = if that is undecided. Runs that reached a target tie here, and `speed_table`
    tells them apart.

    Args:
        baseline: the method that the others are tested against. By default, the first.
        format: "latex", which needs booktabs and with graphicx shrinks to fit, "text", "markdown" or "csv".
        floor: errors below this count as zero. The CEC competitions use 1e-8.
        average: what the mean ranks go by, as for `ranks`.
        digits: the significant digits of a mean. By default 3 for an error, and 6 for a plain value.
    """
    found, alpha = all_outcomes(results, floor), _check_probability("alpha", alpha)
    format, average = known_name("format", format, SUFFIXES), known_name("average", average, AVERAGES)
    digits = None if digits is None else whole_number("digits", digits, 1, 17)
    return render(paper_tables.results_table(found, found.baseline(baseline), alpha, floor, average, digits), format)


def speed_table(results: Sources, baseline: str | None = None, format: str = "latex", *, alpha: float = 0.05) -> str:
    """Return a paper's table of the speed to the target: the expected running time, and the runs that reached it.

    It has a row for each case with a target. A mark is the verdict of a Mann-Whitney test of the runs' evaluations,
    in which those that failed tie for last. The arguments are those of `paper_table`.
    """
    found = all_outcomes(results)
    format = known_name("format", format, SUFFIXES)
    layout = paper_tables.speed_table(found, found.baseline(baseline), _check_probability("alpha", alpha))
    if layout is None:
        raise ValueError("no case says when its runs reached a target. Give a study one, or a table target and nfev")
    return render(layout, format)


def design_table(
    results: Sources, case: str | None = None, format: str = "latex", *, baseline: str | None = None
) -> str:
    """Return the usual table of an engineering design, with a column for each variant.

    It has the best, mean and worst value of the feasible runs and their deviation, and then the variables and the
    constraints of each variant's best design. `case` can be left out where there is one. `format` and `baseline` are
    as for `paper_table`.
    """
    collection = collect(results)
    found = all_outcomes(collection)
    format = known_name("format", format, SUFFIXES)
    cases = list(found.runs["case"].unique())
    if case is None and len(cases) > 1:
        raise ValueError(
            f"this table shows one case, and the results have {len(cases)}. Give one, as case={cases[0]!r}"
        )
    runs = found.runs[found.runs["case"] == known_label(found.runs, "case", case or next(iter(cases), None))]
    if runs["reference"].notna().any():
        raise ValueError(f"{runs['case'].iloc[0]!r} has several objectives, and so no one best design")
    return render(designs.design_table(collection, runs, found.baseline(baseline)), format)


def exploration(results: Sources) -> pd.DataFrame:
    """Return the percentages of `exploration` and `exploitation` of each variant on each case.

    The study needs `record = ["diversity"]`. Exploration is a run's diversity as a share of its largest, and
    exploitation is the rest. They are averaged over each run's evaluations, and then over the runs.
    """
    collection = collect(results)
    if DIVERSITY not in behaviour.recorded_names(collection):
        raise ValueError('these results have no record of diversity. Give the study record = ["diversity"]')
    return behaviour.exploration_shares(collection, collection.runs)


def _check_probability(name: str, value: float) -> float:
    if not 0 < real_number(name, value) < 1:
        raise ValueError(f"{name} must be between 0 and 1, not {value}")
    return float(value)


def _times_to_error(collection: Collection, runs: pd.DataFrame, error: float) -> np.ndarray:
    """Return each run's evaluations until it came within `error` of the optimum, after checking `error`."""
    if runs["f_opt"].isna().all() and not runs.empty:
        fix = "Leave it out for hypervolumes" if runs["reference"].notna().all() else "Give the study a target"
        raise ValueError(f"error is measured from the optimum, which no problem here states. {fix}")
    error, finest = real_number("error", error, low=0), optimum_tolerance(runs)
    if error and (too_fine := finest > np.maximum(error, runs["floor"].to_numpy())).any():
        first = int(too_fine.argmax())
        raise ValueError(
            f"error={error:g} is finer than the rounding of {runs['case'].iloc[first]!r}, which hides errors below "
            f"{finest[first]:.1g}. Raise error, or compute in float64. error=0 counts what rounds to the optimum"
        )
    return running_times(collection, runs, [error])[:, 0]
