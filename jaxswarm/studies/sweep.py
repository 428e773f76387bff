"""Run what is missing of a study, on every device and process, and save it as it comes."""

import contextlib
import hashlib
import json
import os
import warnings
from typing import Any

import jax
import numpy as np
import pyarrow as pa

from jaxswarm.run.processes import exchange, together
from jaxswarm.studies.crew import Crew
from jaxswarm.studies.folder import Folder
from jaxswarm.studies.manifest import Manifest, manifest_of
from jaxswarm.studies.pieces import Piece, piece_of, pooled
from jaxswarm.studies.progress import Progress
from jaxswarm.studies.results import Memory, Results
from jaxswarm.studies.scheduling import Machine, schedule, worker_devices
from jaxswarm.studies.study import Study, read_study

_SAVE_SECONDS = 0.5


def sweep(study: Any, out: str | os.PathLike[str] | None = None, *, progress: bool | None = None) -> Results:
    """Run every method of a study on every problem.

    A cell that fails gives a warning and a row of `Results.failures`, and the others go on. Under
    `jax.distributed`, every process makes the same call, and only the first writes.

    Args:
        study: a dict, or the path of a TOML file. A study that names `module:object` imports and runs that code.
        out: a folder, where runs are saved as they finish. Those that it already holds are not run again.
        progress: whether to show any. None shows a bar on a terminal or in a notebook, after two seconds.

    >>> methods = [{"name": "qpso", "population": 10, "beta": [0.6, 0.75]}]
    >>> results = sweep({"runs": 5, "max_generations": 50, "methods": methods, "problems": ["sphere"]})
    >>> results.runs.groupby("variant").size().to_dict()
    {'qpso beta=0.6': 5, 'qpso beta=0.75': 5}
    """
    with together():
        checked = read_study(study)
    results = run_study(checked, out, progress)
    if len(failed := results.failures):
        first = "{variant} on {case}: {error}".format(**failed.iloc[0])
        warnings.warn(f"{len(failed)} cells failed: see `failures`. The first is {first}", RuntimeWarning, stacklevel=2)
    return results


def run_study(study: Study, out: str | os.PathLike[str] | None, progress: bool | None) -> Results:
    machine, leads = Machine.here(study.shard), jax.process_index() == 0
    store = Memory() if out is None else Folder(out)
    with contextlib.ExitStack() as stack:
        with together():
            groups, failures = schedule(study, machine)
            manifest = manifest_of(study, groups)
        _refuse_other_studies(manifest)
        ledger = _Ledger(manifest, store if leads or out is None else None)
        with together():
            if leads and isinstance(store, Folder):
                stack.enter_context(store.claimed(manifest))
                for table in store.tables("runs", ["cell", "run"]):
                    ledger.tick_off(table)
        ledger.follow_the_leader()

        shown = Progress(leads and progress, len(study.cells), ledger.missing.size, ledger.runs_done)
        stack.enter_context(contextlib.closing(shown))
        crew = Crew(groups, ledger.missing_by_cell(), worker_devices(study.shard))
        try:
            with crew:
                _collect(crew, ledger, failures, shown)
        except KeyboardInterrupt:
            ledger.enter(piece_of(crew.drain()), {})
            raise
    return Results(manifest, store, ledger.failures)


def _collect(crew: Crew, ledger: "_Ledger", failures: dict[str, str], shown: Progress) -> None:
    finished = False
    while not finished:
        with together():
            harvest = crew.harvest(_SAVE_SECONDS)
        piece = pooled(piece_of(harvest.outcomes))
        news = [json.loads(sent) for sent in exchange(json.dumps([harvest.finished, harvest.failures]).encode())]
        finished = all(done for done, _ in news)
        with together():
            ledger.enter(piece, failures | {cell: error for _, found in news for cell, error in found.items()})
        shown.update(ledger.cells_done, ledger.runs_done, finished)


def _refuse_other_studies(manifest: Manifest) -> None:
    facts = json.dumps([manifest.precision, [(cell["cell"], cell["runs"]) for cell in manifest.cells]])
    if len(set(exchange(hashlib.sha256(facts.encode()).digest()))) > 1:
        raise ValueError("the processes were given different studies. All must run the same one, in one precision")


class _Ledger:
    """Which runs are still missing. Without a `store`, it only keeps count."""

    def __init__(self, manifest: Manifest, store: Folder | Memory | None) -> None:
        self._manifest, self._store = manifest, store
        self._starts = np.cumsum([0, *(cell["runs"] for cell in manifest.cells)])
        self.missing = np.ones(self._starts[-1], bool)
        self.failures: dict[str, str] = {}

    @property
    def runs_done(self) -> int:
        return self.missing.size - int(np.count_nonzero(self.missing))

    @property
    def cells_done(self) -> int:
        return int(np.sum(~np.logical_or.reduceat(self.missing, self._starts[:-1])))

    def missing_by_cell(self) -> dict[str, np.ndarray]:
        masks = np.split(self.missing.copy(), self._starts[1:-1])
        return {cell["cell"]: mask for cell, mask in zip(self._manifest.cells, masks, strict=True)}

    def tick_off(self, runs: pa.Table) -> None:
        self.missing[self._starts[self._manifest.index_of(runs).to_numpy()] + runs["run"].to_numpy()] = False

    def follow_the_leader(self) -> None:
        bits = np.frombuffer(exchange(np.packbits(self.missing).tobytes())[0], np.uint8)
        self.missing = np.unpackbits(bits, count=self.missing.size).astype(bool)

    def enter(self, piece: Piece | None, failures: dict[str, str]) -> None:
        if piece is not None:
            if self._store:
                self._store.save(piece, self._manifest)
            self.tick_off(piece.runs)
        cells = {cell["cell"]: index for index, cell in enumerate(self._manifest.cells)} if failures else {}
        unfinished = np.logical_or.reduceat(self.missing, self._starts[:-1])
        new = {cell: error for cell, error in failures.items() if unfinished[cells[cell]] and cell not in self.failures}
        self.failures |= new
        if new and self._store:
            self._store.save_failures(self.failures)
