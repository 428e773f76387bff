"""What `study.json` holds: the study, its cells with their labels, and where it ran."""

import dataclasses
import functools
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxswarm.formats.upgrades import implied_stderr

FORMAT = "jaxswarm study"
FORMAT_VERSION = 3

OUTCOMES = pa.schema(
    {
        "run": pa.int64(),
        "fun": pa.float64(),
        "violation": pa.float64(),
        "nfev": pa.int64(),
        "njev": pa.int64(),
        "nit": pa.int64(),
        "success": pa.bool_(),
        "status": pa.int64(),
        "stderr": pa.float64(),
    }
)
TUNING_COLUMNS = ("setting", "space", "default", "tuned", "share", "p")
_TYPES = {"text": pa.string(), "integer": pa.int64(), "number": pa.float64(), "flag": pa.bool_()}


@dataclasses.dataclass(frozen=True, eq=False)
class Manifest:
    """A study's description. It is plain data, so that reading it runs no code."""

    title: str
    precision: str
    device: str
    versions: dict[str, str]
    earlier: list[dict[str, Any]]  # other devices and versions on which some of the runs were made
    study: Any  # as its author wrote it
    columns: dict[str, str]  # the type of each label
    settings: list[str]  # the labels that are settings of methods
    # Labels, `runs`, the method's `numbers`, the `fingerprints` of a user's code, and `luckiest`: whether a run gives
    # the luckiest of its noisy values, or None if that is not known. `in_float32` says how its runs are searched.
    # A pool lists its `instances`, and a cell what is `recorded` in all of its runs.
    cells: list[dict[str, Any]]
    # By case: the bounds of a vector of reals, as a [low, high] for each variable, or one for all.
    boxes: dict[str, list[list[float]]] = dataclasses.field(default_factory=dict)
    fronts: bool = False  # its problems have several objectives: each run has a front, whose hypervolume is its `fun`
    recorded: list[str] = dataclasses.field(default_factory=list)  # the numbers that the curves have beside `fun`
    variables: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # by case, where they are few and named
    # Its `runs`, its training `problems`, the names of the folders of those that are `finished`, and their `settings`.
    tuning: dict[str, Any] | None = None

    @functools.cached_property
    def labels(self) -> pa.Table:
        """A row for each cell."""
        schema = pa.schema({name: _TYPES[kind] for name, kind in self.columns.items()})
        return pa.Table.from_pylist(self.cells, schema)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """With all runs in one row, cell after cell: where each cell starts, and where the last one ends."""
        return np.cumsum([0, *(cell["runs"] for cell in self.cells)])

    def places(self, rows: pa.Table) -> np.ndarray:
        """Return where in that row these runs are."""
        return self.starts[self.index_of(rows).to_numpy()] + rows["run"].to_numpy()

    def labelled(self, outcomes: pa.Table) -> pa.Table:
        """Return rows of runs, with every label of their cells in front."""
        index = self.index_of(outcomes)
        labels, found = self.labels.take(index), {name: outcomes[name] for name in OUTCOMES.names}
        if found["stderr"].null_count:
            implied = pa.array(list(map(implied_stderr, self.cells)))
            found["stderr"] = pc.coalesce(found["stderr"], implied.take(index))
        return pa.table([*labels.columns, *found.values()], labels.schema.names + OUTCOMES.names)

    def index_of(self, rows: pa.Table) -> pa.ChunkedArray:
        """Return each row's place among the cells, or null."""
        return pc.index_in(rows["cell"], self.labels["cell"])
