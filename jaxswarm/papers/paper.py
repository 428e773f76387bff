"""Read a paper's file in `data/`.

A file holds a `study`, its printed `tables`, the kinds of its `figures`, `notes`, and the labels of the cells that
are `quick`. A table's row is its `keys` and then a figure for each of the `columns`. The labels of a figure's cell,
and its statistic, come from the row, the column and `common`. `controls` are cells to show beside the table.
"""

import tomllib
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any, NamedTuple

from jaxswarm.core.checks import known_name
from jaxswarm.studies.definition.source import Place
from jaxswarm.studies.definition.study import Cell, expand

NAMES = ("som-qpso", "sm-pso", "inertia-constriction", "mqpso", "essqga")


class Printed(NamedTuple):
    """One figure in one of a paper's tables, and the cell that should give it."""

    table: str
    cell: Cell
    statistic: str
    value: float  # in terms of the value that we minimise
    as_printed: float


class Paper(NamedTuple):
    name: str
    title: str
    authors: str
    notes: list[str]
    cells: list[Cell]
    printed: list[Printed]
    controls: dict[str, list[Cell]]  # by table
    figures: dict[str, dict[str, Any]]  # options by kind


def load_paper(name: str, quick: bool = False, seed: int = 0) -> Paper:
    """A paper's cells and printed figures: all of them, or the few that are quick."""
    name = known_name("paper", name, NAMES)
    data = tomllib.loads((resources.files("jaxswarm.papers") / f"data/{name}.toml").read_text(encoding="utf-8"))
    every = expand(data["study"] | {"seed": seed}, Place()).cells
    cells = matching(every, data["quick"] if quick else {})
    printed, controls = [], {}
    for table in data["tables"]:
        for labels, figure in _entries(table):
            statistic = labels.pop("statistic")
            (cell,) = matching(every, labels)
            mirrored = "maximum" in table and statistic in ("mean", "best")
            value = round(table["maximum"] - figure, 12) if mirrored else figure
            if cell in cells:
                printed.append(Printed(table["title"], cell, statistic, value, figure))
        wanted = [table["common"] | labels for labels in table.get("controls", [])]
        controls[table["title"]] = [cell for labels in wanted for cell in matching(cells, labels)]
    return Paper(name, data["title"], data["authors"], data["notes"], cells, printed, controls, data["figures"])


def matching(cells: list[Cell], labels: Mapping[str, Any]) -> list[Cell]:
    return [cell for cell in cells if labels.items() <= cell.labels.items()]


def _entries(table: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], float]]:
    for row in table["rows"]:
        keys, figures = row[: len(table["keys"])], row[len(table["keys"]) :]
        for column, figure in zip(table["columns"], figures, strict=True):
            yield table["common"] | dict(zip(table["keys"], keys, strict=True)) | column, figure
