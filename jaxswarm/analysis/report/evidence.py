"""The statistics that the page and the tables share."""

import warnings
from typing import NamedTuple

import pandas as pd

from jaxswarm.analysis import comparisons, descriptive
from jaxswarm.analysis.outcomes import PAIR, case_ranks, outcomes
from jaxswarm.studies.store.results import Results

ALPHA = 0.05
_MOST_PAIRS = 20_000


class Evidence(NamedTuple):
    """The statistics of one study, at level `ALPHA`."""

    floor: float | None
    runs: pd.DataFrame  # `outcomes`
    summary: pd.DataFrame
    tests: pd.DataFrame  # as `compare` gives them
    all_pairs: bool  # or only each variant against the best of its case
    duels: pd.DataFrame  # `tests`, and each of them from the other side
    standings: pd.DataFrame  # `summary` of errors or else values, best first, with `leads` and the test against that
    ranks: pd.DataFrame | None  # None where there is nothing to rank


def gather_evidence(results: Results, floor: float | None = None) -> Evidence:
    """Compute the summary, tests and ranks that a report shows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "floor does not apply")  # the page says so
        runs = outcomes(results, floor)
    summary = descriptive.summarize(runs, 1 - ALPHA)
    # A few digits of values near a large optimum would all be the same.
    shown = descriptive.summarize(runs.assign(value=runs["error"].fillna(runs["value"])), 1 - ALPHA)
    all_pairs = comparisons.count_pairs(runs) <= _MOST_PAIRS
    compare = comparisons.compare_all_pairs if all_pairs else comparisons.compare_with_leaders
    tests = compare(runs, ALPHA)
    mirrored = tests.rename(columns={"variant": "against", "against": "variant"}).assign(
        effect=1 - tests["effect"], verdict=tests["verdict"].replace({"better": "worse", "worse": "better"})
    )
    duels = pd.concat([tests, mirrored], ignore_index=True)
    order = case_ranks(runs)
    order = order.assign(against=order.groupby("case")["variant"].transform("first"), leads=~order.duplicated("case"))
    standings = order.merge(shown, on=PAIR).merge(duels, how="left", on=[*PAIR, "against"])
    ranks = comparisons.rank_variants(runs, ALPHA) if runs["variant"].nunique() > 1 else None
    return Evidence(floor, runs, summary, tests, all_pairs, duels, standings, ranks)
