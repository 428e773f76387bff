"""Keep the cells of a folder that an earlier release ran in a way that this one cannot.

Such a cell is *retired*. Its runs stay and are reported under a label of their own, and no run is added to it. Its
*successor* is the cell that the same entries of the study make now.
"""

import collections
import dataclasses
import functools
import itertools
import json
import os
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import jax

from jaxswarm.backend.processes import exchange, together
from jaxswarm.formats.upgrades import revision_label
from jaxswarm.studies.definition.study import Cell, Study, cell_id
from jaxswarm.studies.store.folder import Folder
from jaxswarm.studies.store.manifest import Manifest

_OWN_LABELS = ("cell", "method", "population", "revision", "runs", "fingerprints", "numbers", "in_float32")


class Retired(NamedTuple):
    """A stored cell that gains no more runs."""

    stored: dict[str, Any]  # as `study.json` has it, with the number of `runs` that were saved
    variant: str
    case: str
    successor: Cell | None  # None where it has left a paper's study


def unclaimed_cells(study: Study, out: str | os.PathLike[str] | None, redone: Collection[str] = ()) -> Manifest | None:
    """Return a folder's manifest, with only those cells that have runs, and that are neither run nor `redone`.

    The first process reads it for all. None stands for no such cells.
    """
    return stored_cells(out, {*redone, *(cell.id for cell in study.runnable().cells)})


def with_stored_precisions(study: Study, out: str | os.PathLike[str] | None) -> Study:
    """Return a study whose cells outside JAX stay in float32 if a folder's runs of them are, so that none mixes two."""
    if not any(cell.case.on_host for cell in study.cells) or (stored := stored_cells(out)) is None:
        return study
    begun = {row["cell"] for row in stored.cells if row["in_float32"]}
    in_float32 = functools.cache(lambda case: dataclasses.replace(case, began_in_float32=True))
    cells = [
        dataclasses.replace(cell, case=in_float32(cell.case)) if cell.case.on_host and cell.id in begun else cell
        for cell in study.cells
    ]
    return study._replace(cells=cells)


def stored_cells(out: str | os.PathLike[str] | None, claimed: Collection[str] = ()) -> Manifest | None:
    """Return `Folder.other_cells`, which the first process reads for all."""
    with together():
        found = Folder(out).other_cells(claimed) if out is not None and jax.process_index() == 0 else None
    sent = json.loads(exchange(json.dumps(found and dataclasses.asdict(found)).encode())[0])
    return sent and Manifest(**sent)


def retired_cells(study: Study, unclaimed: Manifest | None) -> list[Retired]:
    """Return the stored cells that the study accounts for. Any other is of a different study.

    An entry that pins a retired revision is refused, unless all of its runs are there.
    """
    stored = {cell["cell"]: cell for cell in unclaimed.cells} if unclaimed else {}
    found: dict[str, Retired] = {}
    for cell in study.cells:
        own = list(_retired_forms(cell, stored)) if stored else []
        if not any(each.stored["runs"] >= cell.runs for each in own):
            cell.variant.refuse_if_retired()
        for each in own:
            if each.stored["cell"] not in found or (cell.variant.label, cell.case.label) == each[1:3]:
                found[each.stored["cell"]] = each
    if unclaimed and unclaimed.study in study.replaces:
        cases = {cell.case.label for cell in study.cells}
        for row in (row for name, row in stored.items() if name not in found):
            case = f"{row['case']} (earlier)" if row["case"] in cases else row["case"]
            found[row["cell"]] = Retired(row, row["variant"], case, None)
    return list(found.values())


def _retired_forms(cell: Cell, stored: dict[str, dict[str, Any]]) -> Iterator[Retired]:
    """Yield the stored cells that earlier releases made of this one's entries."""
    cases = [cell.case]
    if cell.case.estimate:  # before there were checks, a noisy run gave its luckiest value
        cases.append(dataclasses.replace(cell.case, options={**cell.case.options, "estimate": False}))
    identities = [cell.variant.identity.text, *cell.variant.earlier_identities]
    for identity, case in itertools.product(identities, cases):
        if (row := stored.get(cell_id(identity, case.identity.text, cell.seed))) is None:
            continue
        label = cell.variant.label
        if identity != cell.variant.identity.text or cell.variant.retired_pin:
            label = revision_label(label, row["method"], row["revision"])
        elif cell.has_sqp_polish:
            label = f"{label} (L-BFGS polish)"
        yield Retired(row, label, case.label if case is cell.case else f"{case.label} estimate=false", cell)


def with_retired(manifest: Manifest, study: Study, retired: list[Retired], unclaimed: Manifest | None) -> Manifest:
    """Return a study's manifest with its retired cells. Those that it pins keep their places, and the rest follow."""
    if not (retired and unclaimed):
        return manifest
    rows = {row["cell"]: row for row in manifest.cells}
    cells = [rows[cell.id] for cell in study.runnable().cells]
    columns = dict(manifest.columns)
    boxes = dict(manifest.boxes)
    seen = collections.Counter((row["variant"], row["case"]) for row in cells)
    for stored, variant, case, successor in retired:
        if successor:
            row = rows[successor.id] | {name: stored[name] for name in _OWN_LABELS}
            row["luckiest"] |= case != successor.case.label
        else:
            columns |= {name: kind for name, kind in unclaimed.columns.items() if name in stored.keys() - columns}
            row = {name: value for name, value in stored.items() if columns.get(name) == unclaimed.columns.get(name)}
        if box := unclaimed.boxes.get(stored["case"]) or manifest.boxes.get(row["case"]):
            boxes.setdefault(case, box)
        seen[variant, case] += 1
        label = variant if seen[variant, case] == 1 else f"{variant} #{seen[variant, case]}"
        cells.append(row | {"variant": label, "case": case})
    places = {name: place for place, name in enumerate(rows)}
    cells.sort(key=lambda row: places.get(row["cell"], len(places)))
    return dataclasses.replace(manifest, cells=cells, columns=columns, boxes=boxes)
