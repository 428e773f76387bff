"""Results as one HTML page, and as the tables and figures of a paper."""

import os
from pathlib import Path

from jaxswarm.analysis.rankings import AVERAGES
from jaxswarm.analysis.report.evidence import gather_evidence
from jaxswarm.analysis.report.manuscript import write_manuscript
from jaxswarm.analysis.report.page import write_page
from jaxswarm.analysis.report.table_files import write_tables
from jaxswarm.analysis.sources import Sources
from jaxswarm.core.checks import known_name

__all__ = ["report"]


def report(
    results: Sources,
    out: str | os.PathLike[str],
    *,
    baseline: str | None = None,
    floor: float | None = None,
    average: str = "median",
    bands: bool = True,
) -> Path:
    """Write `report.html`, `report.tex`, `tables/` and `figures/` in the folder `out`, and return the page's path.

    Args:
        results: a study's results or folder, a DataFrame or CSV file, or a list of those, as for `js.stats`.
        baseline: the method that the tables for a paper test the others against. By default, the first.
        floor: errors below this count as zero. The CEC competitions use 1e-8.
        average: the "median" or the "mean" of the runs, for the mean ranks and the curves.
        bands: whether curves show their quartiles, or the 95% interval of their mean.
    """
    evidence, out = (
        gather_evidence(results, floor, baseline, known_name("average", average, AVERAGES), bands),
        Path(out),
    )
    out.mkdir(parents=True, exist_ok=True)
    write_tables(evidence, out / "tables")
    write_manuscript(evidence, out)
    write_page(evidence, out / "report.html")
    return out / "report.html"
