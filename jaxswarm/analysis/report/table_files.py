"""A study's tables, each in every format."""

import os
from pathlib import Path

from jaxswarm.analysis.report.evidence import evidence_of
from jaxswarm.analysis.tables import SUFFIXES, table
from jaxswarm.formats.atomic import written_atomically
from jaxswarm.studies.store.results import Results

_ONLY_IN_CSV = ["mean_low", "mean_high", "median_low", "median_high", "success_low", "success_high", "worst"]


def write_tables(results: Results, folder: str | os.PathLike[str]) -> None:
    """Write `summary`, `comparisons` and `ranks`, as far as the study has them.

    A study with too many pairs gets `comparisons-with-best` in place of `comparisons`.
    """
    evidence, folder = evidence_of(results), Path(folder)
    frames = {
        "summary": evidence.summary,
        "comparisons": evidence.tests if evidence.all_pairs and len(evidence.tests) else None,
        "comparisons-with-best": None if evidence.all_pairs else evidence.tests,
        "ranks": evidence.ranks,
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in frames.items():
        for format, suffix in SUFFIXES.items():
            path = folder / f"{name}.{suffix}"
            if frame is None:
                path.unlink(missing_ok=True)  # one from an earlier state of the study would contradict the rest
                continue
            narrow = frame.drop(columns=_ONLY_IN_CSV, errors="ignore").dropna(
                axis=1, how="all" if len(frame) else "any"
            )
            with written_atomically(path) as draft:
                draft.write_text(table(frame if format == "csv" else narrow, format), encoding="utf-8", newline="")
