"""Our figures beside a paper's."""

import textwrap

import numpy as np
import pandas as pd

from jaxswarm.papers import verdicts
from jaxswarm.papers.paper import Paper
from jaxswarm.studies.definition.study import Cell


def compare(paper: Paper, runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each printed figure."""
    rows = []
    for table, cell, statistic, value, as_printed in paper.printed:
        estimate, row = _row(cell, statistic, runs)
        judged = {"printed": value, "verdict": verdicts.verdict(statistic, estimate, value), "as_printed": as_printed}
        rows.append({"paper": paper.name, "table": table} | row | judged)
    return pd.DataFrame(rows)


def as_text(paper: Paper, comparison: pd.DataFrame, runs: pd.DataFrame) -> str:
    """The paper's tables for a terminal, with their controls, a count of the verdicts, and the notes."""
    blocks = [f"{paper.title}\n{paper.authors}"]
    for title, table in comparison.groupby("table", sort=False):
        controls = [
            _row(cell, statistic, runs)[1] | {"printed": np.nan, "verdict": "(control)"}
            for cell in paper.controls[title]
            for statistic in table["statistic"].unique()
        ]
        shown = _shown(pd.DataFrame([*table.to_dict("records"), *controls]))
        blocks.append(f"{title} ({table['runs'].iloc[0]} runs)\n{shown.to_string(index=False)}")
    return "\n\n".join(blocks + [textwrap.fill(text, 100) for text in (summary(comparison), *paper.notes)])


def summary(comparison: pd.DataFrame) -> str:
    counts = comparison["verdict"].value_counts().reindex(["agrees", "better", "worse", "unclear"], fill_value=0)
    text = "{agrees} of {total} printed figures agree. Ours are better in {better} and worse in {worse}"
    return (text + ("; {unclear} unclear." if counts["unclear"] else ".")).format(total=len(comparison), **counts)


def _row(cell: Cell, statistic: str, runs: pd.DataFrame) -> tuple[verdicts.Estimate, dict[str, object]]:
    own = runs[runs["cell"] == cell.id]
    estimate = verdicts.estimate(statistic, own)
    spent = {"runs": len(own), "nfev": own["nfev"].mean(), "cell": cell.id}
    return estimate, cell.labels | {"statistic": statistic} | estimate._asdict() | spent


def _shown(table: pd.DataFrame) -> pd.DataFrame:
    labels = ["problem"] * (table["problem"].nunique() > 1) + ["population", "dim", "method", "statistic"]
    return table[labels].assign(
        printed=table["printed"].map("{:.5g}".format, na_action="ignore").fillna(""),
        ours=table["ours"].map("{:.5g}".format),
        interval=[f"{low:.4g} to {high:.4g}" for low, high in zip(table["low"], table["high"], strict=True)],
        evaluations=table["nfev"].map("{:,.0f}".format),
        verdict=table["verdict"],
    )
