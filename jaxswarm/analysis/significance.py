"""Compare samples of final values, where lower is better."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

_VALUES_AT_ONCE = 2**20


class RankTest(NamedTuple):
    """The outcome of a Mann-Whitney test."""

    p: float  # two-sided
    effect: float  # Vargha and Delaney's A: the chance that a run of the first beats one of the second


def rank_test(first: np.ndarray, second: np.ndarray) -> RankTest:
    """Run the Mann-Whitney test on two samples. A tie counts as half a win."""
    return RankTest(*rank_tests([(np.asarray(first), np.asarray(second))])[0].tolist())


def rank_tests(
    pairs: Sequence[tuple[np.ndarray, np.ndarray]], key: Callable[[np.ndarray], np.ndarray] = np.asarray
) -> np.ndarray:
    """Return the `rank_test` of each pair, as `(pairs, 2)`. Pairs of the same sizes share a call, which is quicker.

    `key` maps pooled samples `(batch, n + m)` to what is ranked, so that it can decide the ties of each pair.
    """
    batches = defaultdict(list)
    for index, (first, second) in enumerate(pairs):
        batches[len(first), len(second)].append(index)
    tests = np.empty((len(pairs), 2))
    for (n, m), indices in batches.items():
        size = max(_VALUES_AT_ONCE // (n + m), 1)
        for start in range(0, len(indices), size):
            batch = indices[start : start + size]
            tests[batch] = _mann_whitney(key(np.stack([np.concatenate(pairs[index]) for index in batch])), n)
    return tests


def _mann_whitney(pooled: np.ndarray, n: int) -> np.ndarray:
    """Return `(batch, 2)` p-values and effects of the first `n` columns against the rest."""
    m, ordered = pooled.shape[1] - n, np.sort(pooled, axis=1)
    # SciPy's own choice, but made for each pair, and not exact where that would be slow.
    exact = (ordered[:, 1:] != ordered[:, :-1]).all(axis=1) & (min(n, m) <= 8 and n + m <= 200)
    tests = np.empty((len(pooled), 2))
    for method, rows in (("exact", exact), ("asymptotic", ~exact)):
        if rows.any():
            with np.errstate(invalid="ignore", divide="ignore"):  # where all values tie
                wins, p = stats.mannwhitneyu(pooled[rows, n:], pooled[rows, :n], axis=1, method=method)
            tests[rows] = np.column_stack([np.nan_to_num(p, nan=1), wins / (n * m)])
    return tests


def holm(p_values: ArrayLike, tests: int | None = None) -> np.ndarray:
    """Correct p-values for multiple testing, by Holm's step-down method.

    If they were picked from a larger family, `tests` is its size.
    """
    p = np.asarray(p_values, float)
    order = np.argsort(p)
    corrected = np.maximum.accumulate(p[order] * ((tests or len(p)) - np.arange(len(p))))
    return np.minimum(corrected, 1)[np.argsort(order)]


def friedman(ranks: np.ndarray) -> float:
    """Return the p-value of Friedman's test on `(cases, variants)` ranks, or for two variants of the sign test."""
    cases, variants = ranks.shape
    if cases < 2 or variants < 2:
        return np.nan
    untied = int((np.ptp(ranks, axis=1) > 0).sum())
    if not untied:
        return 1.0
    if variants == 2:
        return float(stats.binomtest(int((ranks[:, 0] < ranks[:, 1]).sum()), untied).pvalue)
    return float(stats.friedmanchisquare(*ranks.T).pvalue)


def critical_difference(cases: int, variants: int, alpha: float) -> float:
    """Return by how much two mean ranks must differ in Nemenyi's test."""
    if variants < 2:
        return np.nan
    q = stats.studentized_range.ppf(1 - alpha, variants, np.inf)
    return float(q * np.sqrt(variants * (variants + 1) / (12 * cases)))


def quantiles(values: np.ndarray, shares: ArrayLike) -> np.ndarray:
    """Return `np.quantile` along the first axis, for values that may be infinite."""
    place = np.asarray(shares, float) * (len(values) - 1)
    ordered = np.sort(values, axis=0)
    below, above = ordered[np.floor(place).astype(int)], ordered[np.ceil(place).astype(int)]
    weight = (place % 1).reshape(place.shape + (1,) * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.where(below == above, below, (1 - weight) * below + weight * above)
