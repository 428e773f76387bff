import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxswarm as js
from jaxswarm.analysis import comparisons, running_times, stats
from jaxswarm.analysis.outcomes import all_outcomes
from jaxswarm.analysis.significance import critical_difference, holm, quantiles, rank_tests
from jaxswarm.analysis.sources import Collection

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("n", [6, 11, 30])
def test_the_summary_agrees_with_scipy(made_up, n):
    x = np.random.default_rng(n).normal(size=n)
    row = stats.summary(made_up({"f": {"other": [7, 8], "a": x}}, target=0.2)).iloc[1]
    assert list(row[["mean", "std", "median", "best", "worst"]]) == pytest.approx(
        [x.mean(), x.std(ddof=1), np.median(x), x.min(), x.max()]
    )
    intervals = {
        "mean": scipy.stats.ttest_1samp(x, 0).confidence_interval(),
        "median": scipy.stats.quantile_test(x).confidence_interval(),
        "success": scipy.stats.binomtest(int((x <= 0.2).sum()), n).proportion_ci(),
    }
    for name, interval in intervals.items():
        assert (row[f"{name}_low"], row[f"{name}_high"]) == pytest.approx(tuple(interval))


def test_what_too_few_runs_or_no_goal_cannot_give_is_nan(made_up):
    one, five = stats.summary(made_up({"f": {"a": [3], "b": range(5)}})).to_dict("records")
    assert one["mean"] == one["median"] == 3
    assert np.isnan([one["std"], one["mean_low"], five["median_low"], five["success_rate"], five["ert"]]).all()


@pytest.mark.parametrize("unit", [1e-250, 1e250])
def test_the_deviation_survives_extreme_values(made_up, unit):
    assert stats.summary(made_up({"f": {"a": np.array([1, 2, 3]) * unit}}))["std"][0] / unit == pytest.approx(1)


@pytest.mark.parametrize(("fun", "violation"), [(np.nan, 0), (np.inf, 0), (-np.inf, 0), (-99, 0.1), (-99, np.nan)])
def test_an_invalid_run_is_counted_and_ranks_last(made_up, fun, violation):
    results = made_up({"f": {"a": {"fun": [-2, 1, fun], "violation": [0, 0, violation]}, "b": [5, 6]}})
    row = stats.summary(results, error=1).iloc[0]
    assert list(row[["runs", "invalid", "mean", "median", "best"]]) == [3, 1, np.inf, 1, -2]
    assert row["success_rate"] == pytest.approx(2 / 3)
    assert stats.compare(results)["effect"][0] == pytest.approx(2 / 3)


def test_invalid_runs_rank_by_violation_with_nan_last(made_up):
    runs = {"nan": [np.nan], "far": {"fun": [0], "violation": 2}, "near": {"fun": [9], "violation": 1}, "ok": [99]}
    assert list(stats.ranks(made_up({"f": runs}))["variant"]) == ["ok", "near", "far", "nan"]


def test_expected_running_time_by_hand(made_up):
    runs = {"a": {"fun": [0.1, 0.4, 3, 9], "nfev": [30, 50, 100, 100]}, "b": [9, 9]}
    results = made_up({"f": runs}, target=0.5)
    assert stats.summary(results)[["success_rate", "ert"]].to_numpy().tolist() == [[0.5, 280 / 2], [0, np.inf]]
    # Within 3: the first two after 20 evaluations, and the third at its end.
    assert list(stats.summary(results, error=3).loc[0, ["success_rate", "ert"]]) == [0.75, (20 + 20 + 100 + 100) / 3]


def test_an_error_is_measured_from_each_known_optimum(made_up):
    results = made_up({"f": {"a": {"fun": [-9.5, -5], "f_opt": -10}}, "g": {"a": {"fun": [0], "f_opt": np.nan}}})
    np.testing.assert_array_equal(stats.summary(results, error=1)["success_rate"], [0.5, np.nan])
    with pytest.raises(ValueError, match="optimum"):
        stats.summary(results.select(case="g"), error=1)


def test_runs_that_reach_the_target_compete_on_speed_not_overshoot(made_up):
    runs = {"slow": {"fun": [0.0] * 5, "nfev": range(90, 95)}, "quick": {"fun": [0.4] * 5, "nfev": range(30, 35)}}
    results = made_up({"f": runs}, target=0.5)
    assert list(stats.compare(results).loc[0, ["variant", "effect", "verdict"]]) == ["slow", 0, "worse"]
    assert list(stats.ranks(results)["variant"]) == ["quick", "slow"]


def test_comparisons_agree_with_scipy_and_are_corrected_within_a_case(made_up):
    samples = {name: RNG.normal(shift, size=12) for name, shift in {"a": 0, "b": 0.1, "c": 4}.items()}
    results = made_up({"f": samples, "g": {"b": [1, 2], "c": [3, 4]}})
    table = stats.compare(results)
    p = [scipy.stats.mannwhitneyu(*pair).pvalue for pair in itertools.combinations(samples.values(), 2)]
    np.testing.assert_allclose(table["p"], [*p, 1 / 3])
    np.testing.assert_allclose(table["p_holm"], [*holm(p), 1 / 3])
    assert list(table["verdict"]) == ["undecided", "better", "better", "undecided"]
    against = stats.compare(results, baseline="A")
    assert against[["variant", "against", "verdict"]].to_numpy().tolist() == [
        ["b", "a", "undecided"],
        ["c", "a", "worse"],
    ]
    np.testing.assert_allclose(against["p_holm"], holm(p[:2]))


def test_a_leader_chosen_from_the_data_is_corrected_for_all_pairs(made_up):
    results = made_up({"f": {name: np.arange(5) + 10 * shift for shift, name in enumerate("abcd")}})
    np.testing.assert_allclose(comparisons.compare_with_leaders(all_outcomes(results), 0.05)["p_holm"], 6 * 2 / 252)


def test_tests_in_a_batch_do_not_affect_each_other():
    pairs = [(RNG.integers(0, top, n), RNG.integers(0, top, 7)) for top in (3, 10**6) for n in (5, 5, 12)]
    np.testing.assert_allclose(rank_tests(pairs)[:, 0], [scipy.stats.mannwhitneyu(*pair).pvalue for pair in pairs])


def test_ranks_agree_with_scipy_on_the_complete_cases(made_up):
    values = RNG.integers(0, 4, (8, 3, 4)) + np.arange(3)[:, None]
    cases = {f"f{index}": dict(zip("abc", case, strict=True)) for index, case in enumerate(values)}
    table = stats.ranks(made_up(cases | {"unfinished": {"c": [0], "a": [9], "b": "failed"}})).set_index("variant")
    medians = np.median(values, axis=2)
    np.testing.assert_allclose(table.loc[list("abc"), "mean_rank"], scipy.stats.rankdata(medians, axis=1).mean(0))
    assert list(table.iloc[0][["cases", "p"]]) == pytest.approx([8, scipy.stats.friedmanchisquare(*medians.T).pvalue])


def test_two_variants_get_the_sign_test_and_ties_prove_nothing(made_up):
    cases = {f"f{index}": {"a": [0], "b": [1]} for index in range(6)} | {"tie": {"a": [1], "b": [1]}}
    assert stats.ranks(made_up(cases))["p"][0] == pytest.approx(2 / 2**6)
    assert stats.ranks(made_up({case: dict.fromkeys("abc", (1,)) for case in "fg"}))["p"][0] == 1


@pytest.mark.parametrize(("variants", "q"), [(2, 1.960), (4, 2.569), (10, 3.164)])
def test_the_critical_difference_matches_nemenyis_table(variants, q):
    assert critical_difference(14, variants, 0.05) == pytest.approx(q * (variants * (variants + 1) / 84) ** 0.5, 1e-3)


def test_quantiles_agree_with_numpy_and_take_infinity():
    values = RNG.normal(size=(6, 3))
    np.testing.assert_allclose(quantiles(values, [0, 0.25, 1]), np.quantile(values, [0, 0.25, 1], axis=0))
    assert list(quantiles(np.array([1, np.inf, 2]), [0.25, 0.5, 0.75, 1])) == [1.5, 2, np.inf, np.inf]


def test_no_runs_give_empty_tables(made_up):
    results = made_up({"f": {"a": "failed"}})
    assert len(stats.summary(results)) == len(stats.summary(results, error=1)) == len(stats.compare(results)) == 0
    with pytest.raises(ValueError, match="no case has runs"):
        stats.ranks(results)


def test_bad_arguments_are_named(made_up):
    results = made_up({"f": {"qpso": [1], "ga": [2]}})
    with pytest.raises(ValueError, match="Did you mean 'qpso'"):
        stats.compare(results, "qspo")
    with pytest.raises(ValueError, match="confidence must be between 0 and 1"):
        stats.summary(results, confidence=95)
    with pytest.raises(TypeError, match="a list of those, not a dict"):
        stats.summary({})


def test_the_curves_of_a_real_study_agree_with_its_runs(monkeypatch):
    monkeypatch.setattr(running_times, "_RUNS_AT_ONCE", 5)
    methods, problems = [{"name": "qpso", "beta": [0.6, 1.5]}], [{"name": "sphere", "dim": 2}]
    results = js.sweep({"runs": 6, "max_generations": 20, "target": 1e-3, "methods": methods, "problems": problems})
    by_target = stats.summary(results)
    assert by_target["success_rate"][0] > by_target["success_rate"][1]
    assert stats.summary(results, error=1e-3).equals(by_target)


def test_a_noisy_curve_reaches_an_error_when_it_stays_there(made_up, monkeypatch):
    curves = pd.DataFrame({"row": [0] * 4 + [1] * 4, "nfev": [10, 20, 30, 100] * 2, "fun": [0, 5, 0, 0, 0, 0, 0, 5.0]})
    monkeypatch.setattr(Collection, "curves", lambda self, runs, hits: curves)
    row = stats.summary(made_up({"f": {"a": {"fun": [0, 5], "stderr": 1}}}), error=1).iloc[0]
    assert (row["success_rate"], row["ert"]) == (0.5, 130)
