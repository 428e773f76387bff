"""Rounding must decide no test, rank or error, and real differences must survive however small they are."""

import numpy as np
import pytest
import scipy.stats

import jaxswarm as js
from jaxswarm.analysis import plots, stats
from jaxswarm.analysis.rounding import tied_ranks

F_OPT = 394.48  # of bbob-f1's second instance


def above(value, ulps, dtype="float64"):
    """The floats that lie these numbers of places above `value`."""
    value = np.dtype(dtype).type(value)
    return (value + np.asarray(ulps, dtype) * np.spacing(abs(value))).astype(float)


def test_qpso_with_20_and_40_particles_has_no_winner_on_bbob_f1(x64):
    pytest.importorskip("bbobax")
    methods, problems = [{"name": "qpso", "population": [20, 40]}], [{"name": "bbob-f1", "instance": 2, "dim": 10}]
    results = js.sweep({"runs": 30, "max_evaluations": 10_000, "methods": methods, "problems": problems})
    assert list(stats.compare(results)["verdict"]) == ["undecided"]
    assert list(stats.ranks(results)["mean_rank"]) == [1.5, 1.5]


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("value", "f_opt"), [(F_OPT, F_OPT), (-F_OPT, np.nan), (1e-20 / 3, 0.0)])
def test_one_unit_in_the_last_place_is_a_tie_and_a_hundred_are_not(made_up, precision, value, f_opt):
    ulps = {"a": [0] * 25 + [1] * 5, "b": [0] * 5 + [1] * 25, "c": [100] * 30}
    samples = {variant: above(value, places, precision) for variant, places in ulps.items()}
    assert scipy.stats.mannwhitneyu(samples["a"], samples["b"]).pvalue < 1e-6
    results = made_up({"f": samples}, precision=precision, f_opt=f_opt)
    table = stats.compare(results)
    assert list(table["verdict"]) == ["undecided", "better", "better"]
    assert list(table.loc[0, ["effect", "p"]]) == [0.5, 1]
    assert list(stats.ranks(results)["mean_rank"]) == [1.5, 1.5, 3]


def test_a_float32_objective_is_recognised_in_a_float64_study(made_up):
    results = made_up({"f": {"a": above(0.7, [0] * 9, "float32"), "b": above(0.7, [1] * 9, "float32")}})
    assert stats.compare(results)["p"][0] == 1
    counts = made_up({"f": {"a": [16_000_001] * 9, "b": [16_000_002] * 9}})
    assert stats.compare(counts)["verdict"][0] == "better"


def test_a_formula_that_cancels_rounds_at_the_size_of_its_terms(made_up):
    values = {"f": {"a": [0.0] * 9, "b": [np.spacing(10.0)] * 9}}
    assert stats.compare(made_up(values, problem="rastrigin"))["p"][0] == 1
    assert stats.compare(made_up(values, problem="sphere"))["verdict"][0] == "better"


def test_violations_that_differ_by_rounding_leave_the_order_to_the_values(made_up):
    runs = {"a": {"fun": [2] * 9, "violation": 0.3}, "b": {"fun": [1] * 9, "violation": 0.1 + 0.2}}
    assert stats.compare(made_up({"f": runs}))["verdict"][0] == "worse"


def test_many_close_runs_do_not_chain_a_real_difference_into_a_tie(made_up):
    results = made_up({"f": {"a": above(F_OPT, range(200)), "b": above(F_OPT, range(200, 400))}}, f_opt=F_OPT)
    assert stats.compare(results)["effect"][0] > 0.99


def test_a_third_variant_does_not_change_a_pairs_ties(made_up):
    cases = {
        f"f{place}": {"a": above(F_OPT, [place] * 9), "b": above(F_OPT, [place + 1] * 9), "c": above(F_OPT, range(60))}
        for place in range(40)
    }
    assert list(stats.compare(made_up(cases)).query("against == 'b'")["p"]) == [1] * 40


def test_without_tolerance_the_ranks_are_scipys():
    values = np.random.default_rng(0).choice([-1, 0, 1e-300, 2, np.inf], (4, 12))
    np.testing.assert_array_equal(tied_ranks(values, 0), scipy.stats.rankdata(values, "dense", axis=1) - 1)


def test_tiny_errors_differ_unless_a_floor_is_given(made_up):
    runs = {"a": np.arange(1, 10) * 1e-37, "b": np.arange(1, 10) * 1e-20, "c": np.arange(2, 11) * 1e-8}
    results = made_up({"f": runs})
    assert list(stats.compare(results)["verdict"]) == ["better"] * 3
    assert list(stats.compare(results, floor=1e-8)["verdict"]) == ["undecided", "better", "better"]
    assert list(stats.ranks(results)["mean_rank"]) == [1, 2, 3]
    assert list(stats.ranks(results, floor=1e-8)["mean_rank"]) == [1.5, 1.5, 3]
    np.testing.assert_allclose(stats.summary(results)["mean_error"], [5e-37, 5e-20, 6e-8])
    np.testing.assert_allclose(stats.summary(results, floor=1e-8)["mean_error"], [0, 0, 6e-8])


def test_the_floor_counts_from_the_optimum_and_spares_invalid_runs(made_up):
    runs = {"a": [-7.25, -6.75, -5], "b": {"fun": [-7], "violation": 1}}
    table = stats.summary(made_up({"f": runs}, f_opt=-7), floor=0.5)
    assert table[["best", "median_error", "worst_error"]].to_numpy().tolist() == [[-7, 0, 2], [np.inf] * 3]


def test_a_floor_that_cannot_apply_is_not_ignored(made_up):
    results = made_up({"f": {"a": [1e-9]}, "g": {"a": {"fun": [1e-9], "f_opt": np.nan}}})
    with pytest.warns(UserWarning, match="1 of 2 cases, such as 'g'"):
        assert list(stats.summary(results, floor=1e-8)["mean"]) == [0, 1e-9]
    with pytest.raises(ValueError, match="Give each problem its f_opt"):
        stats.compare(results.select(case="g"), floor=1e-8)
    with pytest.raises(ValueError, match="floor must be at least 0"):
        stats.ranks(results, floor=-1)


@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("f_opt", [F_OPT, 79.48, -462.09, -209.88, 0.1])
def test_runs_that_all_end_at_the_optimum_have_no_error(made_up, ax, precision, f_opt, ticks):
    results = made_up({"f": {"a": above(f_opt, [0] * 30, precision)}}, precision=precision, f_opt=f_opt)
    row = stats.summary(results, error=0).iloc[0]
    assert list(row[["mean_error", "median_error", "best_error", "worst_error", "std"]]) == [0] * 5
    assert (row["mean"], row["success_rate"]) == (row["best"], 1)
    assert "0" in ticks(plots.convergence(results, average="mean", ax=ax))


def test_the_optimum_is_subtracted_before_averaging(made_up):
    table = stats.summary(made_up({"f": {"a": above(F_OPT, [0, 0, 0, 1])}}, f_opt=F_OPT))
    assert table["mean_error"][0] == np.spacing(F_OPT) / 4


@pytest.mark.parametrize(
    ("f_opt", "value", "error"),
    [
        (0.012665233, 0.0126652327883, 0),  # the spring's published and true optima
        (-1.0316, -1.0316284535, 0),  # the six-hump camel's
        (F_OPT, above(F_OPT, -1), 0),
        (-1.0316, -1.0317, -1e-4),
        (2.5, 2.49, -0.01),
        (np.nan, 1, np.nan),
    ],
)
def test_an_error_is_negative_only_if_the_optimum_was_beaten(made_up, f_opt, value, error):
    np.testing.assert_allclose(stats.summary(made_up({"f": {"a": [value]}}, f_opt=f_opt))["mean_error"], error)


def test_an_error_that_float32_cannot_show_is_refused(made_up):
    results = made_up({"f": {"a": above(F_OPT, [0, 1, 100, 100], "float32")}}, precision="float32", f_opt=F_OPT)
    with pytest.raises(ValueError, match="finer than the rounding of 'f'"):
        stats.summary(results, error=1e-8)
    assert stats.summary(results, error=0)["success_rate"][0] == 0.5


def test_a_heatmap_gives_tied_medians_one_colour(made_up, ax):
    settings = {name: {"x": index, "error": 1} for index, name in enumerate("abc")}
    runs = {"a": above(F_OPT, [0]), "b": above(F_OPT, [1]), "c": above(F_OPT, [20])}
    colours = plots.heatmap(made_up({"f": runs}, settings, f_opt=F_OPT), "x", "error", ax=ax).images[0].get_array()
    assert colours.tolist() == [[0, 0, 20 * np.spacing(F_OPT)]]


def test_plots_take_the_floor(made_up, ax, ticks):
    results = made_up({"f": {"a": [1e-30], "b": [1e-20]}})
    assert {x for line in plots.boxes(results, floor=1e-8, ax=ax).lines for x in line.get_xdata()} == {0}
    ax.clear()
    first, second = plots.convergence(results, floor=1e-8, ax=ax).lines[:2]
    assert first.get_ydata()[-1] == second.get_ydata()[-1] == ticks(ax)["0"]
    ax.clear()
    assert list(plots.ranks(results, floor=1e-8, ax=ax).lines[0].get_xdata()) == [1.5, 1.5]
    ax.clear()
    assert plots.runtimes(results, errors=[1e-40], floor=1e-8, ax=ax).lines[1].get_ydata()[-1] == 1
