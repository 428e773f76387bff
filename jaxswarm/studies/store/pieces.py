"""Finished runs as Arrow tables, which is how they travel between processes and reach the disk."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from jaxswarm.studies.store.manifest import OUTCOMES


class Outcomes(NamedTuple):
    """NumPy columns with a row for each run."""

    summary: dict[str, np.ndarray]
    curves: dict[str, np.ndarray]  # each (runs, points); `x` is the best point's values, flattened


class Piece(NamedTuple):
    """Two tables with a row for each run, in one order."""

    runs: pa.Table  # cell, and the columns of OUTCOMES
    curves: pa.Table  # cell, run, and the lists nfev, fun and x


def piece_of(outcomes: list[Outcomes]) -> Piece | None:
    """Join blocks' outcomes into one piece, or return None if there are none."""
    if not outcomes:
        return None
    schema = OUTCOMES.insert(0, pa.field("cell", pa.string()))
    runs = pa.table({name: np.concatenate([each.summary[name] for each in outcomes]) for name in schema.names}, schema)
    lists = {name: _lists([each.curves[name] for each in outcomes]) for name in ("nfev", "fun", "x")}
    return Piece(runs, pa.table({"cell": runs["cell"], "run": runs["run"], **lists}))


def _lists(blocks: list[np.ndarray]) -> pa.Array:
    lengths = np.concatenate([[0], *(np.full(len(block), block.shape[1]) for block in blocks)])
    return pa.ListArray.from_arrays(np.cumsum(lengths).astype(np.int32), np.concatenate(blocks, axis=None))
