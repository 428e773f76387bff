"""Rank tests between the variants of each case, corrected as one family for each case."""

import itertools
import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxswarm.analysis.outcomes import case_ranks
from jaxswarm.analysis.significance import holm, rank_tests

Family = tuple[list[tuple[str, str]], int]  # the pairs to test, and the number of tests to correct for


def count_pairs(runs: pd.DataFrame) -> int:
    return sum(math.comb(count, 2) for count in runs.groupby("case")["variant"].nunique())


def all_pairs(runs: pd.DataFrame, alpha: float) -> pd.DataFrame:
    def family(case: str, variants: list[str]) -> Family:
        return list(itertools.combinations(variants, 2)), math.comb(len(variants), 2)

    return _compared(runs, family, alpha)


def with_baseline(runs: pd.DataFrame, baseline: str, alpha: float) -> pd.DataFrame:
    def family(case: str, variants: list[str]) -> Family:
        pairs = [(variant, baseline) for variant in variants if variant != baseline and baseline in variants]
        return pairs, len(pairs)

    return _compared(runs, family, alpha)


def with_leaders(runs: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Each variant against the best of its case. The same runs chose that one, so the family is all pairs."""
    leaders = case_ranks(runs).groupby("case")["variant"].first()

    def family(case: str, variants: list[str]) -> Family:
        leader = leaders[case]
        return [(variant, leader) for variant in variants if variant != leader], math.comb(len(variants), 2)

    return _compared(runs, family, alpha)


def _compared(runs: pd.DataFrame, family: Callable[[str, list[str]], Family], alpha: float) -> pd.DataFrame:
    standings: dict[str, dict[str, list[int]]] = {}
    for case, variant, standing in zip(*(runs[name].tolist() for name in ("case", "variant", "standing")), strict=True):
        standings.setdefault(case, {}).setdefault(variant, []).append(standing)
    labels: list[tuple[str, ...]] = []
    samples, families = [], []
    for case, by_variant in standings.items():
        arrays = {variant: np.array(sample, float) for variant, sample in by_variant.items()}
        pairs, tests = family(case, list(arrays))
        families.append((slice(len(labels), len(labels) + len(pairs)), tests))
        labels += [(case, *pair) for pair in pairs]
        samples += [(arrays[first], arrays[second]) for first, second in pairs]
    p, effect = rank_tests(samples).T
    corrected = np.empty_like(p)
    for rows, tests in families:
        corrected[rows] = holm(p[rows], tests)
    verdict = np.where(corrected > alpha, "undecided", np.where(effect > 0.5, "better", "worse"))
    table = pd.DataFrame(labels, columns=["case", "variant", "against"])
    return table.assign(effect=effect, p=p, p_holm=corrected, verdict=verdict)
