"""Rank tests between the variants of each case, corrected as one family for each case."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxswarm.analysis.outcomes import case_ranks, complete_ranks
from jaxswarm.analysis.rounding import tied_ranks
from jaxswarm.analysis.significance import critical_difference, friedman, holm, rank_tests

Family = tuple[list[tuple[str, str]], int]  # the pairs to test, and the number of tests to correct for


def count_pairs(runs: pd.DataFrame) -> int:
    """Count the pairs of variants that share a case, over all cases."""
    return sum(math.comb(count, 2) for count in runs.groupby("case")["variant"].nunique())


def compare_all_pairs(runs: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Test every pair of variants within each case of some `outcomes`."""

    def family(case: str, variants: list[str]) -> Family:
        return list(itertools.combinations(variants, 2)), math.comb(len(variants), 2)

    return _test_families(runs, family, alpha)


def compare_with_baseline(runs: pd.DataFrame, baseline: str, alpha: float) -> pd.DataFrame:
    """Test each variant against `baseline`, in the cases where that has runs."""

    def family(case: str, variants: list[str]) -> Family:
        pairs = [(variant, baseline) for variant in variants if variant != baseline and baseline in variants]
        return pairs, len(pairs)

    return _test_families(runs, family, alpha)


def compare_with_leaders(runs: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Test each variant against the best of its case. The same runs chose that, so the family is all pairs."""
    leaders = case_ranks(runs).groupby("case")["variant"].first()

    def family(case: str, variants: list[str]) -> Family:
        leader = leaders[case]
        return [(variant, leader) for variant in variants if variant != leader], math.comb(len(variants), 2)

    return _test_families(runs, family, alpha)


def rank_variants(runs: pd.DataFrame, alpha: float) -> pd.DataFrame | None:
    """Return the table of `js.stats.ranks`, or None if no case has runs of every variant."""
    by_case = complete_ranks(runs)
    if by_case.empty:
        return None
    cases, variants = by_case.shape
    frame = by_case.mean().sort_values(kind="stable").rename_axis("variant").reset_index(name="mean_rank")
    return frame.assign(
        cases=cases, p=friedman(by_case.to_numpy()), critical_difference=critical_difference(cases, variants, alpha)
    )


def _test_families(runs: pd.DataFrame, family: Callable[[str, list[str]], Family], alpha: float) -> pd.DataFrame:
    """Return the table of `js.stats.compare`. `family(case, variants)` chooses each case's tests."""
    run_indices: dict[str, dict[str, list[int]]] = {}
    for index, (case, variant) in enumerate(zip(runs["case"].tolist(), runs["variant"].tolist(), strict=True)):
        run_indices.setdefault(case, {}).setdefault(variant, []).append(index)
    labels: list[tuple[str, ...]] = []
    samples, families = [], []
    for case, by_variant in run_indices.items():
        arrays = {variant: np.array(sample) for variant, sample in by_variant.items()}
        pairs, tests = family(case, list(arrays))
        families.append((slice(len(labels), len(labels) + len(pairs)), tests))
        labels += [(case, *pair) for pair in pairs]
        samples += [(arrays[first], arrays[second]) for first, second in pairs]
    # Ties are found within each pair, so that no third variant's runs can make or break one.
    score, tolerance, tier = (runs[name].to_numpy() for name in ("score", "tolerance", "tier"))
    p, effect = rank_tests(samples, lambda pooled: tied_ranks(score[pooled], tolerance[pooled], tier[pooled])).T
    corrected = np.empty_like(p)
    for rows, tests in families:
        corrected[rows] = holm(p[rows], tests)
    verdict = np.where(corrected > alpha, "undecided", np.where(effect > 0.5, "better", "worse"))
    table = pd.DataFrame(labels, columns=["case", "variant", "against"])
    return table.assign(effect=effect, p=p, p_holm=corrected, verdict=verdict)
