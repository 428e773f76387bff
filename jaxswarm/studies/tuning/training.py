"""The runs of a tuning: make a round's as one batch, keep how each ended, and rank them."""

from collections.abc import Callable

import numpy as np

from jaxswarm.backend.processes import together
from jaxswarm.studies.definition.grid import as_text
from jaxswarm.studies.definition.study import Cell, Study
from jaxswarm.studies.definition.variants import Variant
from jaxswarm.studies.execution.collecting import CellsFailed, collect
from jaxswarm.studies.execution.groups import Group, Machine, worker_devices
from jaxswarm.studies.execution.scheduling import Precedents, schedule
from jaxswarm.studies.execution.workers import WorkerPool
from jaxswarm.studies.store.pieces import Piece
from jaxswarm.studies.tuning.tuning_file import Ending, Endings


class Training:
    """The `Judge` of a race. Block b is run b // n of problem b % n, in an order that the seed has shuffled.

    Args:
        study: the untuned variant on each training problem.

    Attributes:
        endings: of the runs that have been made, here or before. No run is made twice.
        groups: those of `study`, which have been checked.
        on_runs: is called whenever `endings` has grown.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._seed = study.cells[0].seed
        self._machine = Machine.here(study.shard)
        order = np.random.default_rng(self._seed).permutation(len(study.cells))
        self._cases = [study.cells[index].case for index in order]
        self._precedents = Precedents()
        self._raced: list[dict[tuple[str, int], Ending]] = [{} for _ in self._cases]
        self.endings: Endings = {}
        self.on_runs: Callable[[], None] = lambda: None
        self.groups = self._scheduled(study.cells)
        self._precedents.forget_widths()

    @property
    def problems(self) -> int:
        return len(self._cases)

    def run(self, variants: list[Variant], blocks: range) -> None:
        first = blocks.start // self.problems
        count = (blocks.stop - 1) // self.problems + 1 - first
        cells = []
        missing = {}
        wanted = []
        # Every problem is scheduled in every round, so that those which share a program always do.
        for problem, case in enumerate(self._cases):
            runs = [run for run in range(first, first + count) if run * self.problems + problem in blocks]
            for variant in variants:
                cell = Cell(variant, case, count, self._seed, first)
                cells.append(cell)
                done = self.endings.get(cell.id, {})
                missing[cell.id] = np.array([run in runs and run not in done for run in range(first, first + count)])
                wanted += [(problem, cell.id, run) for run in runs]
        groups = self._scheduled(cells)  # even where all are done, since the first rounds settle the later ones' blocks
        if any(mask.any() for mask in missing.values()):
            self._run(groups, cells, missing)
        for problem, cell_id, run in wanted:
            self._raced[problem][cell_id, run] = self.endings[cell_id][run]

    def scores(self, variants: list[Variant], blocks: range) -> np.ndarray:
        scores = np.empty((len(variants), len(blocks)))
        for problem, (case, raced) in enumerate(zip(self._cases, self._raced, strict=True)):
            columns = [column for column, block in enumerate(blocks) if block % self.problems == problem]
            if not columns:
                continue
            is_maximised = case.maximize or case.objective.several
            found = ranks(np.array(list(raced.values())), is_maximised, case.limits.target is not None)
            rank_of = dict(zip(raced, found.tolist(), strict=True))
            for row, variant in enumerate(variants):
                cell_id = Cell(variant, case, 1, self._seed).id
                scores[row, columns] = [rank_of[cell_id, blocks[column] // self.problems] for column in columns]
        return scores

    def _scheduled(self, cells: list[Cell]) -> list[Group]:
        with together():
            groups, failures = schedule(self._study._replace(cells=cells), self._machine, self._precedents)
        _refuse_failures(cells, failures)
        return groups

    def _run(self, groups: list[Group], cells: list[Cell], missing: dict[str, np.ndarray]) -> None:
        failures: dict[str, str] = {}

        def enter(piece: Piece | None, errors: dict[str, str], finished: bool) -> None:
            failures.update(errors)
            if piece is not None:
                columns = piece.runs.select(["cell", "run", *Ending._fields]).to_pydict()
                for cell_id, run, *ending in zip(*columns.values(), strict=True):
                    self.endings.setdefault(cell_id, {})[run] = Ending(*ending)
                self.on_runs()

        collect(WorkerPool(groups, missing, worker_devices(self._study.shard)), enter)
        _refuse_failures(cells, failures)


def ranks(endings: np.ndarray, is_maximised: bool, has_target: bool) -> np.ndarray:
    """Rank rows of `Ending` from 0 for the best to 1, in the order of a report. Ties share their mean rank.

    Runs that reached a target come first, the quickest ahead. The others follow by violation and then by value, with
    those that have no finite value last.
    """
    fun, violation, nfev, success = endings.T
    reached = (success > 0) & has_target
    score = np.where(reached, nfev, -fun if is_maximised else fun)
    is_finite = np.isfinite(fun)
    keys = [~is_finite, np.nan_to_num(violation, nan=np.inf), ~reached, np.where(is_finite, score, 0)]
    _, places, counts = np.unique(np.stack(keys, axis=1), axis=0, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[places.ravel()] / len(endings)


def _refuse_failures(cells: list[Cell], failures: dict[str, str]) -> None:
    for cell in (cell for cell in cells if cell.id in failures):
        settings = ", ".join(f"{name}={as_text(value)}" for name, value in cell.variant.settings.items())
        where = f"{cell.variant.label} failed on {cell.case.label}" + f" with {settings}" * bool(settings)
        raise CellsFailed(f"the tuning of {where}: {failures[cell.id]}")
