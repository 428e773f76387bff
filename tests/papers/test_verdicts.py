import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxswarm.papers.verdicts import estimate, verdict


def estimate_of(statistic, values):
    return estimate(statistic, pd.DataFrame({"fun": values, "success": values < 1}))


def test_on_normal_data_the_interval_is_the_textbook_prediction_interval():
    values = np.random.default_rng(0).normal(100, 5, 200)
    half = stats.norm.ppf(0.995) * values.std() * np.sqrt(2 / 200)
    assert estimate_of("mean", values) == pytest.approx(values.mean() + np.array([0, -half, half]), abs=0.05 * half)


STATISTICS = {"mean": np.mean, "std": lambda v: v.std(ddof=1), "best": np.min, "converged": lambda v: np.sum(v < 1)}


@pytest.mark.parametrize(
    ("statistic", "sigma", "least"),
    [("mean", 0.3, 0.96), ("mean", 1.5, 0.9), ("std", 0.3, 0.9), ("best", 1.5, 0.9), ("converged", 1, 0.96)],
)
def test_a_repeat_of_the_same_process_agrees_even_with_heavy_tails(statistic, sigma, least):
    studies = np.random.default_rng(1).lognormal(0, sigma, (300, 2, 30))
    found = [
        verdict(statistic, estimate_of(statistic, ours), STATISTICS[statistic](theirs)) for ours, theirs in studies
    ]
    assert found.count("agrees") > least * len(found)


@pytest.mark.parametrize(
    ("statistic", "printed"), [("mean", (0.6, 1.05, 1.8)), ("best", (0.1, 0.55, 1.2)), ("converged", (30, 15, 0))]
)
def test_a_real_difference_is_found(statistic, printed):
    ours = estimate_of(statistic, np.random.default_rng(2).lognormal(0, 0.3, 30))
    assert [verdict(statistic, ours, figure) for figure in printed] == ["worse", "agrees", "better"]


def test_one_outlier_does_not_make_everything_agree():
    assert verdict("mean", estimate_of("mean", np.append(np.full(29, 1e-33), 1e-13)), 0.02) == "unclear"


def test_runs_that_reach_zero():
    assert estimate_of("mean", np.zeros(30)) == (0, 0, 0)
    ours, low, high = estimate_of("mean", np.append(np.zeros(29), 3.0))
    assert low == 0 < ours < high < np.inf


def test_a_figure_agrees_if_ours_rounds_to_it():
    ours = estimate_of("best", np.full(30, 2.54551e-5))
    assert [verdict("best", ours, printed, 0.005e-5) for printed in (2.54e-5, 2.55e-5, 2.56e-5)] == [
        "worse",
        "agrees",
        "better",
    ]
