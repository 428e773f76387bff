"""The statistics that the page and the tables share."""

from typing import NamedTuple

import pandas as pd

from jaxswarm.analysis import comparisons, stats
from jaxswarm.analysis.outcomes import PAIR, case_ranks, complete_ranks, outcomes
from jaxswarm.studies.store.results import Results

ALPHA = 0.05
_MOST_PAIRS = 20_000


class Evidence(NamedTuple):
    runs: pd.DataFrame  # `outcomes`
    summary: pd.DataFrame
    tests: pd.DataFrame  # as `compare` gives them
    all_pairs: bool  # or only each variant against the best of its case
    duels: pd.DataFrame  # `tests`, and each of them from the other side
    standings: pd.DataFrame  # `summary`, a case's best first, with `leads` and the test against that one
    ranks: pd.DataFrame | None  # None where there is nothing to rank


def evidence_of(results: Results) -> Evidence:
    runs, summary = outcomes(results), stats.summary(results)
    all_pairs = comparisons.count_pairs(runs) <= _MOST_PAIRS
    tests = (comparisons.all_pairs if all_pairs else comparisons.with_leaders)(runs, ALPHA)
    mirrored = tests.rename(columns={"variant": "against", "against": "variant"}).assign(
        effect=1 - tests["effect"], verdict=tests["verdict"].replace({"better": "worse", "worse": "better"})
    )
    duels = pd.concat([tests, mirrored], ignore_index=True)
    order = case_ranks(runs)
    order = order.assign(against=order.groupby("case")["variant"].transform("first"), leads=~order.duplicated("case"))
    standings = order.merge(summary, on=PAIR).merge(duels, how="left", on=[*PAIR, "against"])
    rankable = runs["variant"].nunique() > 1 and not complete_ranks(runs).empty
    ranks = stats.ranks(results, alpha=ALPHA) if rankable else None
    return Evidence(runs, summary, tests, all_pairs, duels, standings, ranks)
