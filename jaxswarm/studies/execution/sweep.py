"""Run what is missing of a study, on every device and process, and save it as it comes."""

import contextlib
import json
import os
import warnings
from typing import Any

import jax

from jaxswarm.backend.processes import exchange, together
from jaxswarm.backend.settings import engine_settings
from jaxswarm.backend.threads import refuse_after_fork
from jaxswarm.studies.definition.study import Study, read_study
from jaxswarm.studies.execution.describing import manifest_of
from jaxswarm.studies.execution.groups import Machine, worker_devices
from jaxswarm.studies.execution.ledger import Ledger
from jaxswarm.studies.execution.pooling import pooled, refuse_other_studies
from jaxswarm.studies.execution.progress import Progress
from jaxswarm.studies.execution.recognition import UsersCode
from jaxswarm.studies.execution.retired import retired_cells, unclaimed_cells, with_retired, with_stored_precisions
from jaxswarm.studies.execution.scheduling import schedule
from jaxswarm.studies.execution.workers import WorkerPool
from jaxswarm.studies.store.folder import Folder
from jaxswarm.studies.store.pieces import piece_of
from jaxswarm.studies.store.results import Memory, Results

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
    results = run_study(study, out, progress)
    if len(failed := results.failures):
        first = "{variant} on {case}: {error}".format(**failed.iloc[0])
        warnings.warn(f"{len(failed)} cells failed: see `failures`. The first is {first}", RuntimeWarning, stacklevel=2)
    return results


@engine_settings()
def run_study(given: Any, out: str | os.PathLike[str] | None, progress: bool | None) -> Results:
    """Do what `sweep` does, without its warning. It also takes a `Study`."""
    refuse_after_fork()
    with together():
        study = given if isinstance(given, Study) else read_study(given, has_folder=out is not None)
    study = with_stored_precisions(study, out)
    unclaimed = unclaimed_cells(study, out)
    retired = retired_cells(study, unclaimed)
    machine = Machine.here(study.shard)
    leads = jax.process_index() == 0
    store = Memory() if out is None else Folder(out)
    with contextlib.ExitStack() as stack:
        with together():
            groups, failures = schedule(study.runnable(), machine)
            successors = {each.stored["cell"]: each.successor for each in retired if each.successor}
            code = UsersCode(groups, successors, methods=out is not None)
            manifest = with_retired(manifest_of(study, code), study, retired, unclaimed)
        refuse_other_studies(manifest, failures)
        ledger = Ledger(manifest, store if leads or out is None else None)
        with together():
            if leads and isinstance(store, Folder):
                stack.enter_context(store.claimed(manifest, code))
                for table in store.tables("runs", ["cell", "run"]):
                    ledger.tick_off(table)
        ledger.follow_the_leader()

        shown = Progress(leads and progress, len(manifest.cells), ledger.missing.size, ledger.runs_done)
        stack.enter_context(contextlib.closing(shown))
        workers = WorkerPool(groups, ledger.missing_by_cell(), worker_devices(study.shard))
        try:
            with workers:
                _collect(workers, ledger, failures, shown)
        except KeyboardInterrupt:
            ledger.enter(piece_of(workers.drain()), {})
            raise
    return Results(manifest, store, ledger.failures)


class CellsFailed(RuntimeError):
    """Some cells failed, and the rest ran."""


def refuse_failures(results: Results) -> None:
    """Raise an error that lists the cells that failed, if any did."""
    if len(failed := results.failures):
        lines = [f"  {row.variant} on {row.case}: {row.error}" for row in failed.head(20).itertuples()]
        lines += [f"  and {len(failed) - len(lines)} more"] * (len(failed) > len(lines))
        raise CellsFailed("\n".join([f"{len(failed)} cells failed, and the others finished:", *lines]))


def _collect(workers: WorkerPool, ledger: Ledger, failures: dict[str, str], shown: Progress) -> None:
    """Save what the workers of all processes finish, until they are done."""
    finished = False
    while not finished:
        with together():
            done = workers.collect(_SAVE_SECONDS)
        piece = pooled(piece_of(done.outcomes))
        news = [json.loads(sent) for sent in exchange(json.dumps([done.everything, done.failures]).encode())]
        finished = all(everything for everything, _ in news)
        with together():
            ledger.enter(piece, failures | {cell: error for _, found in news for cell, error in found.items()})
        shown.update(ledger.cells_done, ledger.runs_done, finished)
