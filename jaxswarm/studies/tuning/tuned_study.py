"""Tune every method of a study with the same budget, before they are compared."""

import dataclasses
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax

from jaxswarm.backend.processes import together
from jaxswarm.core.checks import slug
from jaxswarm.studies.definition.study import Cell, Study, Tuning
from jaxswarm.studies.execution.groups import Machine
from jaxswarm.studies.execution.redoing import Redone
from jaxswarm.studies.execution.retired import stored_cells
from jaxswarm.studies.execution.scheduling import schedule
from jaxswarm.studies.store.folder import new_place_aside, redo_advice
from jaxswarm.studies.tuning.tuner import Tuner
from jaxswarm.studies.tuning.tuning_file import ADVICE, TuningFolder

Out = str | os.PathLike[str] | None


def tuning_runs(study: Study) -> int:
    """Check a study's tuning as a sweep would, and return the most runs that it takes."""
    return 0 if study.tuning is None else study.tuning.runs * len(_tuners(study, study.tuning, None))


def with_tuned_methods(
    study: Study, out: Out, redone: Redone, progress: bool | None
) -> tuple[Study, dict[str, Any] | None]:
    """Return a study with its methods at their tuned settings, and the account of that for its manifest.

    All that would refuse a tuning is checked before the first begins.
    """
    tuning = study.tuning
    if tuning is None:
        return study, None
    with together():
        schedule(study, Machine.here(study.shard))
    tuners = _tuners(study, tuning, out)
    _refuse_other_tunings(tuners, out, redone)
    with together():
        for folder in (tuner.folder for label, tuner in tuners.items() if label in redone.variants):
            if folder and folder.read() and jax.process_index() == 0:
                folder.move_into(new_place_aside(folder.path))

    tuned = {label: tuner.tune(progress) for label, tuner in tuners.items()}
    cells = [
        dataclasses.replace(cell, variant=tuned[cell.variant.label]._variant) if cell.variant.label in tuned else cell
        for cell in study.cells
    ]
    tables = (each.importance.assign(variant=label) for label, each in tuned.items())
    account = {
        "runs": tuning.runs,
        "problems": [case.label for case in tuning.cases],
        "settings": [
            row for table in tables for row in json.loads(table.to_json(orient="records", double_precision=15))
        ],
    }
    _refuse_twins(cells)
    return study._replace(cells=cells), account


def _tuners(study: Study, tuning: Tuning, out: Out) -> dict[str, Tuner]:
    """Return a tuner for each variant that has anything to tune, by its label."""
    return {
        label: Tuner(
            space, tuning, study, None if out is None else TuningFolder(Path(out) / "tuning" / _file_name(label))
        )
        for label, space in tuning.spaces.items()
        if space.dimensions
    }


def _file_name(label: str) -> str:
    """Return a name for a label that is safe and distinct on any file system."""
    return f"{slug(label)}-{hashlib.sha256(label.encode()).hexdigest()[:8]}"


def _refuse_other_tunings(tuners: dict[str, Tuner], out: Out, redone: Redone) -> None:
    """Raise if a folder holds a variant's runs or its tuning, and this study would tune it otherwise."""
    manifest = stored_cells(out, redone.cells)
    have_runs = {cell["variant"] for cell in manifest.cells} if manifest else set()
    for label, tuner in tuners.items():
        if label in redone.variants:
            continue
        stored = tuner.stored()
        if stored is None and label in have_runs:
            raise ValueError(f"{out} holds runs of {label} that were not tuned. {redo_advice(label)}. {ADVICE}")
        if stored is not None and (difference := tuner.difference(stored)):
            raise ValueError(f"{out} holds another tuning of {label}: {difference}. {redo_advice(label)}. {ADVICE}")


def _refuse_twins(cells: list[Cell]) -> None:
    """Raise if a tuning has ended at the settings of another entry, whose runs could not be told from its own."""
    first: dict[str, str] = {}
    for cell in cells:
        if (label := first.setdefault(cell.id, cell.variant.label)) != cell.variant.label:
            raise ValueError(f"once tuned, {cell.variant.label} and {label} have the same settings. Keep one of them")
