"""Run what is missing of a study, on every device and process, and save it as it comes."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax

from jaxswarm.backend.processes import together
from jaxswarm.backend.settings import engine_settings
from jaxswarm.backend.threads import refuse_after_fork
from jaxswarm.studies.definition.study import Study, read_study
from jaxswarm.studies.execution.collecting import CellsFailed, collect
from jaxswarm.studies.execution.describing import manifest_of
from jaxswarm.studies.execution.groups import Group, Machine, worker_devices
from jaxswarm.studies.execution.ledger import Ledger
from jaxswarm.studies.execution.pooling import refuse_other_studies
from jaxswarm.studies.execution.progress import Progress
from jaxswarm.studies.execution.recognition import UsersCode
from jaxswarm.studies.execution.redoing import find_redone
from jaxswarm.studies.execution.retired import retired_cells, unclaimed_cells, with_retired, with_stored_precisions
from jaxswarm.studies.execution.scheduling import schedule
from jaxswarm.studies.execution.workers import WorkerPool
from jaxswarm.studies.store.folder import Folder
from jaxswarm.studies.store.manifest import Manifest
from jaxswarm.studies.store.pieces import Piece
from jaxswarm.studies.store.results import Memory, Results
from jaxswarm.studies.tuning.tuned_study import StudyTuning


def sweep(
    study: Any, out: str | os.PathLike[str] | None = None, *, progress: bool | None = None, redo: Sequence[str] = ()
) -> Results:
    """Run every method of a study on every problem.

    A cell that fails gives a warning and a row of `Results.failures`, and the others go on. Under
    `jax.distributed`, every process makes the same call, and only the first writes.

    Args:
        study: a dict, or the path of a TOML file. A study that names `module:object` imports and runs that code.
        out: a folder, where runs are saved as they finish. Those that it already holds are not run again.
        progress: whether to show any. None shows a bar on a terminal or in a notebook, after two seconds.
        redo: the labels of methods to run again, as after an edit. Their stored runs are moved to a folder of results
            in `out/set-aside`, and the others' stay.

    >>> methods = [{"name": "qpso", "population": 10, "beta": [0.6, 0.75]}]
    >>> results = sweep({"runs": 5, "max_generations": 50, "methods": methods, "problems": ["sphere"]})
    >>> results.runs.groupby("variant").size().to_dict()
    {'qpso beta=0.6': 5, 'qpso beta=0.75': 5}
    """
    results = run_study(study, out, progress, redo)
    if len(failed := results.failures):
        first = "{variant} on {case}: {error}".format(**failed.iloc[0])
        warnings.warn(f"{len(failed)} cells failed: see `failures`. The first is {first}", RuntimeWarning, stacklevel=2)
    return results


@engine_settings()
def run_study(
    given: Any, out: str | os.PathLike[str] | None, progress: bool | None, redo: Sequence[str] = ()
) -> Results:
    """Do what `sweep` does, without its warning. It also takes a `Study`."""
    refuse_after_fork()
    with together():
        study = given if isinstance(given, Study) else read_study(given, has_folder=out is not None)
    redone = find_redone(study, out, redo or ())
    cells_aside = redone.cells
    account = None
    if study.tuning is not None:
        tuning = StudyTuning(study, study.tuning, out, redone.variants)
        if not tuning.is_finished:
            with _opened(tuning.study, out, cells_aside, tuning.account):  # so that any refusal comes before the work
                tuning.finish(progress)
            cells_aside = []
        study = tuning.study
        account = tuning.account

    with _opened(study, out, cells_aside, account) as (manifest, store, ledger, groups, failures):
        shown = Progress(jax.process_index() == 0 and progress, ledger.missing.size, ledger.runs_done)

        def enter(piece: Piece | None, errors: dict[str, str], finished: bool) -> None:
            ledger.enter(piece, failures | errors)
            shown.update(f"[{ledger.cells_done}/{len(manifest.cells)}] cells", ledger.runs_done, finished)

        with contextlib.closing(shown):
            collect(WorkerPool(groups, ledger.missing_by_cell(), worker_devices(study.shard)), enter)
    return Results(manifest, store, ledger.failures)


class _Opened(NamedTuple):
    """A study that has been checked, and whose store is ready for its missing runs."""

    manifest: Manifest
    store: Folder | Memory
    ledger: Ledger
    groups: list[Group]
    failures: dict[str, str]  # that are known already, by cell


@contextlib.contextmanager
def _opened(
    study: Study, out: str | os.PathLike[str] | None, cells_aside: list[str], tuning: dict[str, Any] | None
) -> Iterator[_Opened]:
    """Check a study's cells and claim any folder, where the runs of `cells_aside` are set aside."""
    study = with_stored_precisions(study, out)
    unclaimed = unclaimed_cells(study, out, cells_aside)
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
            manifest = dataclasses.replace(manifest, tuning=tuning)
        refuse_other_studies(manifest, failures)
        ledger = Ledger(manifest, store if leads or out is None else None)
        with together():
            if leads and isinstance(store, Folder):
                stack.enter_context(store.claimed(manifest, code, cells_aside))
                for table in store.tables("runs", ["cell", "run"]):
                    ledger.tick_off(table)
        ledger.follow_the_leader()
        yield _Opened(manifest, store, ledger, groups, failures)


def refuse_failures(results: Results) -> None:
    """Raise an error that lists the cells that failed, if any did."""
    if len(failed := results.failures):
        lines = [f"  {row.variant} on {row.case}: {row.error}" for row in failed.head(20).itertuples()]
        lines += [f"  and {len(failed) - len(lines)} more"] * (len(failed) > len(lines))
        raise CellsFailed("\n".join([f"{len(failed)} cells failed, and the others finished:", *lines]))
