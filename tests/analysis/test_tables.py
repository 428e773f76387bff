import csv
import io

import numpy as np
import pandas as pd
import pytest

from jaxswarm.analysis.tables import table

FRAME = pd.DataFrame({"name": ["a", "b"], "runs": [30, 5], "mean": [-1.23456e-7, np.inf], "ert": [np.nan, 12345.6]})


@pytest.mark.parametrize(
    ("format", "lines"),
    [
        ("text", ["name  runs        mean    ert", "a       30  -1.235e-07", "b        5         inf  12346"]),
        ("markdown", ["| ---- | ---: | ---------: | ----: |", "| a    |   30 | -1.235e-07 |       |"]),
        ("latex", [r"\begin{tabular}{lrrr}", r"b    &  $5$ &                $\infty$ & $12346$ \\"]),
    ],
)
def test_layout(format, lines):
    assert set(lines) <= set(table(FRAME, format).splitlines())


def test_csv_keeps_every_digit():
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(table(FRAME, "csv"))), FRAME, check_exact=True)


def test_csv_labels_are_not_formulas_but_negative_numbers_stay():
    formulas, harmless = ["=1+1", "+x", "-1+2", "@SUM(A1)", "\tx", " =1"], ["-0.5", 'a,"b"\nc', -2.5]
    rows = csv.reader(io.StringIO(table(pd.DataFrame({"=head": formulas + harmless}), "csv")))
    assert [text for (text,) in rows] == ["'" + text for text in ["=head", *formulas]] + list(map(str, harmless))


def test_labels_stay_text_in_latex_and_markdown():
    frame = pd.DataFrame({"a_b": ["[x] 5% & \\input{y}\n<b>|$"], "p": [2e-9]})
    latex, markdown = table(frame, "latex"), table(frame, "markdown")
    assert (
        r"{[}x{]} 5\% \& \textbackslash{}input\{y\} \textless{}b\textgreater{}\textbar{}\$ & $2 \times 10^{-9}$"
        in latex
    )
    assert r"| \[x\] 5% \& \\input{y} \<b\>\|\$ |" in markdown
    assert r"a\_b" in latex
    assert r"a\_b" in markdown


def test_a_pivot_keeps_its_labels():
    pivot = pd.DataFrame({"case": "f", "variant": ["a", "b"], "mean": [1, 2]}).pivot(index="case", columns="variant")
    assert table(pivot, "csv") == '"case","mean a","mean b"\n"f",1,2\n'


def test_an_unknown_format_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'latex'"):
        table(FRAME, "laetx")
