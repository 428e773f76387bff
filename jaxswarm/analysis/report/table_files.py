"""A study's tables, each in every format."""

import os
from pathlib import Path

import pandas as pd

from jaxswarm.analysis.report.evidence import gather_evidence
from jaxswarm.analysis.tables import SUFFIXES, table
from jaxswarm.formats.atomic import written_atomically
from jaxswarm.studies.store.results import Results

_INTERVALS = [f"{name}_{end}" for name in ("mean", "median", "success") for end in ("low", "high")]
_ONLY_IN_CSV = [*_INTERVALS, "worst", "worst_error"]


def write_tables(results: Results, folder: str | os.PathLike[str], floor: float | None = None) -> None:
    """Write `summary`, `comparisons` and `ranks`, as far as the study has them.

    A study with too many pairs gets `comparisons-with-best` in place of `comparisons`.
    """
    evidence, folder = gather_evidence(results, floor), Path(folder)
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
            with written_atomically(path) as draft:
                draft.write_text(
                    table(frame if format == "csv" else _narrow(frame), format), encoding="utf-8", newline=""
                )


def _narrow(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the columns that a table for reading can do without."""
    frame = frame.drop(columns=_ONLY_IN_CSV, errors="ignore")
    return frame if frame.empty else frame.dropna(axis=1, how="all")
