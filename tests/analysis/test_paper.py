"""The tables and figures of a paper, and the tests across problems."""

import csv
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxswarm as js
from jaxswarm.analysis import stats
from jaxswarm.analysis.report import manuscript, page
from jaxswarm.analysis.significance import signed_rank_test
from jaxswarm.cli import main

LOW, HIGH = np.arange(10.0), np.arange(10.0) + 20
HOSTILE = ["=1+1", r"\input{x} 5% & #_^~", "[a]|<b>*$--", "β-QPSO Lévy 粒ą", "a long name beta=0.75 population=40", "}"]

# Demšar, "Statistical comparisons of classifiers over multiple data sets", Table 6: AUC in thousandths. On "voting",
# his ranks tell apart the two that print as 975.
AUC = {
    "C4.5": [763, 599, 954, 628, 882, 936, 661, 583, 775, 1000, 940, 619, 972, 957],
    "+m": [768, 591, 971, 661, 888, 931, 668, 583, 838, 1000, 962, 666, 981, 978],
    "+cf": [771, 590, 968, 654, 886, 916, 609, 563, 866, 1000, 965, 614, 975.1, 946],
    "+m+cf": [798, 569, 967, 657, 898, 931, 685, 625, 875, 1000, 962, 669, 975, 970],
}


def frame_of(methods, problems, runs, seed=0):
    rows = pd.MultiIndex.from_product([problems, methods, range(runs)], names=["problem", "method", "run"])
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"error": 10 ** rng.normal(rng.normal(size=len(rows) // runs).repeat(runs), 0.5)}, rows)


def cells(results, *args, **options):
    *rows, legend = csv.reader(io.StringIO(stats.paper_table(results, *args, format="csv", **options)))
    return {row[0]: row[1:] for row in rows}, legend[0]


def compiled(folder, name):
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", name], cwd=folder, capture_output=True)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log
    assert "Overfull" not in log
    return log


def test_the_tests_across_problems_on_demsars_example():
    frame = -pd.DataFrame(AUC).rename_axis(index="problem", columns="method").stack().to_frame("fun")
    table = stats.ranks(frame.assign(run=0), "C4.5").set_index("variant").loc[list(AUC)]
    np.testing.assert_allclose(table["mean_rank"], [3.143, 2.000, 2.893, 1.964], atol=5e-4)
    # His 9.28 has no correction for ties, of which there are three pairs and one of four.
    assert table["statistic"].iloc[0] * (1 - (3 * 6 + 60) / (14 * 60)) == pytest.approx(9.28, abs=0.01)
    assert tuple(table.iloc[0][["statistic", "p"]]) == pytest.approx(scipy.stats.friedmanchisquare(*AUC.values()))
    np.testing.assert_allclose(table["z"], [np.nan, 2.342, 0.512, 2.416], atol=1e-3)
    np.testing.assert_allclose(table["p_z"], [np.nan, 0.019, 0.607, 0.016], atol=2e-3)
    np.testing.assert_allclose(table["p_holm"].iloc[1:], table["p_z"].iloc[[3, 2, 3]] * [3, 1, 3])
    assert list(table["verdict"].iloc[1:]) == ["better", "undecided", "better"]
    assert list(table.loc["+m", ["r_plus", "r_minus"]]) == [93, 12]


@pytest.mark.parametrize(("count", "top"), [(12, 10**9), (29, 10**9), (7, 3), (60, 9)])
def test_the_signed_rank_test_agrees_with_scipy(count, top):
    differences = np.random.default_rng(count).integers(-top // 2, top, count).astype(float)
    plus, minus, p = signed_rank_test(differences)
    assert (min(plus, minus), p) == pytest.approx(tuple(scipy.stats.wilcoxon(differences, zero_method="zsplit")))


def test_ranks_go_by_either_average_and_take_ties_and_invalid_runs(made_up):
    runs = {"a": [1, 1, 100], "b": [2, 2, 2], "same": [1, 1, 100], "bad": [0, 0, np.nan], "worse": [0, np.nan, np.nan]}
    results = made_up(dict.fromkeys("fg", runs))
    assert list(stats.ranks(results)["variant"]) == ["bad", "a", "same", "b", "worse"]
    table = stats.ranks(results, "a", average="mean").set_index("variant")
    assert table["mean_rank"].to_dict() == {"b": 1, "a": 2.5, "same": 2.5, "bad": 4, "worse": 5}
    tests = table.loc[["b", "same", "bad"], ["r_plus", "r_minus", "p_wilcoxon"]]
    assert tests.to_numpy().tolist() == [[3, 0, 0.5], [1.5, 1.5, 1], [0, 3, 0.5]]


def test_the_table_agrees_with_pandas_and_with_compare():
    frame = frame_of(list("abcd"), [f"f{index}" for index in range(6)], 8)
    table, legend = cells(frame, "c")
    assert table["Problem"] == list("cabd")
    moments = frame.groupby(["problem", "method"])["error"].agg(["mean", "std"])
    marks = stats.compare(frame, "c").set_index(["case", "variant"])["verdict"]
    marks = marks.map({"better": " +", "undecided": " =", "worse": " -"})
    assert marks.nunique() == 3
    for (problem, method), (mean, std) in moments.iterrows():
        star = "*" * bool(mean == moments.loc[problem, "mean"].min())
        assert table[problem]["cabd".index(method)] == f"{mean:.2e} ± {std:.2e}{star}{marks.get((problem, method), '')}"
    totals = [[(marks.xs(method, level=1) == f" {mark}").sum() for mark in "+=-"] for method in "abd"]
    assert table["Total +/=/-"] == ["", *("/".join(map(str, total)) for total in totals)]
    ranks = frame.groupby(["problem", "method"])["error"].median().unstack().rank(axis=1).mean()
    assert [text.strip("*") for text in table["Mean rank"]] == [f"{ranks[method]:.2f}" for method in "cabd"]
    assert "significantly better than “c” (+)" in legend


def test_ties_gaps_and_invalid_runs_are_shown_as_they_are(made_up):
    unknown = {name: {"fun": [1.724852 + step], "f_opt": np.nan} for name, step in (("a", 0), ("b", 1e-4))}
    cases = {
        "tie": {"a": LOW * 1e-12, "b": LOW * 1e-10},
        "invalid": {"a": HIGH, "b": {"fun": LOW, "violation": [1] + [0] * 9, "nfev": 200}},
        "no rival": {"a": LOW, "b": "failed"},
        "no baseline": {"b": LOW},
        "design": unknown,
    }
    with pytest.warns(UserWarning, match="floor does not apply"):
        table, legend = cells(made_up(cases), floor=1e-8)
    assert list(table.values())[1:] == [
        ["0.00e+00 ± 0.00e+00*", "0.00e+00 ± 0.00e+00* ="],
        ["2.45e+01 ± 3.03e+00*", "1/10 invalid +"],
        ["4.50e+00 ± 3.03e+00", "n/a"],
        ["n/a", "4.50e+00 ± 3.03e+00"],
        ["1.72485e+00*", "1.72495e+00 ="],
        ["", "1/2/0"],
        ["1.50*", "1.50*"],
    ]
    assert "design (values)" in table
    for words in ("below 1e-08 count as 0", "1 to 10 for “a”", "the 3 of 5 problems", "unequal numbers", "Invalid"):
        assert words in legend


def test_a_published_table_joins_as_quoted(made_up):
    quoted = pd.DataFrame({"method": "a", "problem": ["f", "g"], "mean_error": 4.5, "std": 1.0, "runs": 51})
    results = made_up({"f": {"a": HIGH}, "g": {"a": [np.nan, 1]}})
    table, legend = cells([results, quoted], average="mean")
    assert table["Problem"] == ["a", "a (quoted)"]
    assert [table[row][1] for row in ("f", "g", "Total +/=/-")] == [
        "4.50e+00 ± 1.00e+00* +",
        "4.50e+00 ± 1.00e+00*",
        "1/0/0",
    ]
    assert table["Mean rank"] == ["2.00", "1.00*"]
    assert "two-sided Welch's t-test" in legend
    assert cells(quoted)[0]["f"] == ["4.50e+00 ± 1.00e+00"]


def test_labels_stay_text(made_up):
    results = made_up({"@f": {"=1+1": LOW, "<b>|*x*": HIGH}})
    table = cells(results)[0]
    assert (table["Problem"][0], list(table)[1]) == ("'=1+1", "'@f")
    markdown = stats.paper_table(results, "<b>|*x*", "markdown")
    assert markdown.count(r"\<b\>\|\*x\*") == 2
    assert "| @f | 2.45e+01 ± 3.03e+00 | **4.50e+00 ± 3.03e+00** + |" in markdown


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_seven_methods_on_29_problems_fit_a_page_unshrunk(tmp_path):
    frame = frame_of([*HOSTILE, "de"], [*HOSTILE[:4], *(f"cec2017-f{index} 30-D" for index in range(25))], 2)
    (tmp_path / "table.tex").write_text(stats.paper_table(frame, HOSTILE[1]), encoding="utf-8")
    (tmp_path / "page.tex").write_text(
        r"\documentclass{article}\usepackage[a4paper,margin=2cm]{geometry}\usepackage{booktabs}"
        r"\begin{document}\begin{table}[p]\caption{Errors}\input{table}\end{table}\end{document}"
    )
    log = compiled(tmp_path, "page")
    assert "(1 page," in log
    assert "too large" not in log


def test_the_command_writes_a_paper_from_a_study_and_two_files(made_up, tmp_path, monkeypatch):
    results = made_up({case: {"ours": HIGH, HOSTILE[2]: LOW} for case in "fg"}, title=HOSTILE[1])
    results.cells["seconds"] = [1.5, 2.5, 3.5, np.nan]
    monkeypatch.setattr("jaxswarm.analysis.sources.collection.load", lambda folder: results)
    monkeypatch.setattr(page, "render_plot", lambda *args, **options: "data:,")
    monkeypatch.chdir(tmp_path)
    frame_of(["theirs"], ["f", "g"], 5).to_csv("runs.csv")
    (tmp_path / "means.csv").write_text("method,problem,mean,std,runs\nold,f,3,1,25\nold,g,3,1,25\n")
    assert main(["report", "out", "runs.csv", "means.csv", "--baseline", "nobody"]) == 2
    assert not (tmp_path / "out").exists()
    assert (
        main(["report", "out", "runs.csv", "means.csv", "--baseline", "theirs", "--average", "mean", "--no-bands"]) == 0
    )
    out = tmp_path / "out"
    table = stats.paper_table([results, "runs.csv", "means.csv"], "theirs", average="mean")
    assert (out / "tables/paper.tex").read_text(encoding="utf-8") == table
    assert pd.read_csv(out / "tables/times.csv")["ours"][:3].tolist() == [1.5, 3.5, 5]
    source = (out / "report.html").read_text(encoding="utf-8")
    for words in ("old (quoted)", "p (Wilcoxon)", "<td>3.5</td>", "“theirs” had the same budget", "[a]|&lt;b&gt;"):
        assert words in source
    figures = {path.name: path.read_bytes() for path in (out / "figures").iterdir()}
    assert set(figures) == {"ranks.pdf", "convergence.pdf", "boxes.pdf"}
    assert not [name for name, pdf in figures.items() if b"/Image " in pdf.replace(b"/ImageB", b"") or b"/Type3" in pdf]
    if shutil.which("pdflatex"):
        compiled(out, "report")


def test_a_suite_gets_tables_for_each_dimension_and_a_users_document_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "render_plot", lambda *args, **options: "data:,")
    monkeypatch.setattr(manuscript, "draw_sheets", lambda *args, **options: [])
    parts = {dim: frame_of(["a", "b"], list("fghij"), 3, dim).assign(dim=dim) for dim in (10, 20)}
    (tmp_path / "report.tex").write_text("mine")
    with pytest.warns(UserWarning, match="left as it is"):
        assert js.report(list(parts.values()), tmp_path) == tmp_path / "report.html"
    assert (tmp_path / "report.tex").read_text() == "mine"
    assert (tmp_path / "tables/paper-20d.md").read_text(encoding="utf-8") == stats.paper_table(
        parts[20], "a", "markdown"
    )


def test_marks_judge_the_values_that_are_printed_and_speed_has_its_own_table(made_up, tmp_path, monkeypatch):
    quick, slow = ({"fun": 0 * LOW, "nfev": first + np.arange(10)} for first in (100, 500))
    cases = {
        "solved": {"a": slow, "b": quick},
        "missed": {"a": HIGH, "b": LOW + 1},
        "alike": {"a": [100.001] * 10, "b": [100.002] * 10},
    }
    results = made_up(cases, target=1e-8)
    table = cells(results)[0]
    assert table["solved"] == ["0.00e+00 ± 0.00e+00*", "0.00e+00 ± 0.00e+00* ="]
    assert (table["missed"][1][-1], table["alike"][1][-1], table["Total +/=/-"][1]) == ("+", "=", "1/2/0")
    assert table["Mean rank"] == ["1.50*", "1.50*"]
    speed = stats.speed_table(results, format="csv")
    assert list(csv.reader(io.StringIO(speed)))[1:3] == [
        ["solved", "504 (10/10)", "104 (10/10)* +"],
        ["missed", "never (0/10)", "never (0/10) ="],
    ]
    monkeypatch.setattr(page, "render_plot", lambda *args, **options: "data:,")
    monkeypatch.setattr(manuscript, "draw_sheets", lambda *args, **options: [])
    assert "104 (10/10)" in js.report(results, tmp_path).read_text(encoding="utf-8")
    assert (tmp_path / "tables/paper-speed.csv").read_text(encoding="utf-8") == speed
    with pytest.raises(ValueError, match="no case says when its runs reached a target"):
        stats.speed_table(made_up(cases))
