"""Find the cases whose optimum lies at the origin or the box's centre, which favours methods that are drawn there."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxswarm.core.checks import spelling
from jaxswarm.problems.registry import BENCHMARKS
from jaxswarm.studies.store.results import Results

_NEAR = 0.02  # of the box's half width, in every variable


def centred_cases(results: Results, runs: pd.DataFrame) -> list[str]:
    """Return those cases of some `outcomes` whose optimum is at the origin or the box's centre, as far as is known.

    The optimum of an unshifted test function is known. For any other case, the best point found stands for it.
    """
    valid = runs[~runs["invalid"]]
    if valid.empty:
        return []
    values = valid.groupby("case", sort=False)["value"]
    best, worst = valid.loc[values.idxmin()], valid.loc[values.idxmax()]
    points = results.select(cell=list({*best["cell"], *worst["cell"]})).points.set_index(["cell", "run"])["x"]
    cells = {cell["cell"]: cell for cell in results._manifest.cells}
    written, centred = _written_boxes(results._manifest.study), []
    for first, last in zip(best.itertuples(), worst.itertuples(), strict=True):
        optimum, cell = points[first.cell, first.run], cells[first.cell]
        boxes = [box for box in written.get(spelling(first.problem), []) if len(box) in (1, len(optimum))]
        # Only a user's code has a fingerprint, and it may bear a test function's name.
        if first.problem in BENCHMARKS and "objective" not in cell.get("fingerprints", {}):
            benchmark = BENCHMARKS[first.problem]
            boxes = boxes or [np.array([[-benchmark.half_width, benchmark.half_width]])]
            if cell.get("shift") is None and pd.notna(first.f_opt):  # bounds that leave it out make f_opt unknown
                optimum = np.full_like(optimum, benchmark.home)
        if _is_centred(optimum, boxes, points[last.cell, last.run]):
            centred.append(first.case)
    return centred


def _is_centred(optimum: np.ndarray, boxes: list[np.ndarray], worst_point: np.ndarray) -> bool:
    """Tell whether `optimum` is near the origin or a box's centre. With no box, `worst_point` gives the scale."""
    if not boxes:
        return bool(np.abs(optimum).max() <= _NEAR * np.abs(worst_point).max())
    return any(
        (np.abs(optimum - centre) <= _NEAR * np.ptp(box, axis=1) / 2).all()
        for box in boxes
        for centre in (0, box.mean(axis=1))
    )


def _written_boxes(study: object) -> dict[str, list[np.ndarray]]:
    """Return the bounds that a study, as it was written, gives as rows of two numbers, by problem name or label."""
    boxes: dict[str, list[np.ndarray]] = {}
    problems = _by_spelling(study).get("problems")
    for entry in map(_by_spelling, problems if isinstance(problems, list) else [problems]):
        try:
            box = np.atleast_2d(np.asarray(entry.get("bounds"), float))
        except (TypeError, ValueError):  # a space, or the name of one
            continue
        if box.shape[1:] == (2,):
            for name in [entry.get("label"), *np.ravel(np.array(entry.get("name"), object))]:
                boxes.setdefault(spelling(name), []).append(box)
    return boxes


def _by_spelling(table: object) -> dict[str, object]:
    return {spelling(key): value for key, value in table.items()} if isinstance(table, Mapping) else {}
