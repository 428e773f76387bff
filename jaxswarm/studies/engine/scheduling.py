"""Sort a study's cells into groups that run as one batch, and cut each into blocks that fit the machine."""

import dataclasses
import functools
import json
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxswarm.core.machine import cores, host_memory, usable_devices
from jaxswarm.run.objective import Objective, is_noisy, stage_objective
from jaxswarm.run.polish import allowance, plan_polish
from jaxswarm.run.processes import exchange
from jaxswarm.run.recording import Recording
from jaxswarm.run.setup import Setup, build_setup, prepared
from jaxswarm.studies.definition.cases import Case
from jaxswarm.studies.definition.study import Cell, Study
from jaxswarm.studies.definition.variants import Variant
from jaxswarm.studies.engine import memory

RECORDING = Recording("feasible", 256)

_MEMORY_SHARE = 0.5
_CACHED_COORDINATES = 2**15  # on a CPU, a block that stays in a core's cache is fastest
_LEAST_WORK = 2**24  # coordinates x generations in a block, against which Python's part is small
_MOST_COORDINATES = 2**24  # more than this keeps no accelerator busier, and delays the results


class Machine(NamedTuple):
    """What the processes of a job have in all. Each worker runs one block at a time."""

    platform: str
    workers: int
    memory: float  # bytes for each worker

    @classmethod
    def here(cls, shard: str) -> "Machine":
        devices, workers = usable_devices(), len(worker_devices(shard))
        shared = host_memory() / max(workers, len(devices))
        own = [workers, min((device.memory_stats() or {}).get("bytes_limit", shared) for device in devices)]
        every = [json.loads(message) for message in exchange(json.dumps(own).encode())]
        return cls(devices[0].platform, sum(count for count, _ in every), min(size for _, size in every))


def worker_devices(shard: str) -> list[Any]:
    """A device for each of this process's workers. One CPU device serves a worker on every core."""
    devices = usable_devices()
    if len(devices) > 1:
        return devices[:1] if shard == "evaluations" else devices
    return devices * (cores() if devices[0].platform == "cpu" else 1)


class Block(NamedTuple):
    """Runs that go through the loop together."""

    cells: np.ndarray  # each run's index into its group's cells
    runs: np.ndarray


@dataclasses.dataclass(eq=False)
class Group:
    """Cells of one case whose methods differ in their numbers alone."""

    cells: list[Cell]
    methods: Any  # with an axis of cells on every leaf
    setup: Setup
    objective: Objective | None  # None if it runs outside JAX
    polish_within: Any
    machine: Machine
    least_blocks: int = 1

    @property
    def case(self) -> Case:
        return self.cells[0].case

    @functools.cached_property
    def runs(self) -> int:
        return sum(cell.runs for cell in self.cells)

    @property
    def batches(self) -> int:
        return self.setup.limits.most_batches(self.setup.batch_size) or 0

    @property
    def evaluations(self) -> int:
        """The most that the search and its polish can take."""
        search = self.batches * self.setup.batch_size
        return self.runs * (search + (0 if self.polish_within is None else int(allowance(search, self.polish_within))))

    @functools.cached_property
    def bytes_per_run(self) -> int:
        polished = self.polish_within is not None
        estimate = memory.bytes_per_run(self.setup, self.objective, bool(self.case.constraints), polished)
        return estimate + 2 * RECORDING.nbytes(self.setup, 1, RECORDING.rows)

    @property
    def shared_bytes(self) -> int:
        return memory.nbytes((self.setup, self.objective))

    @functools.cached_property
    def width(self) -> int:
        """The runs in a block. It depends on the study and the machine, never on timing or on what is done."""
        if self.objective is None:
            return 1
        coordinates = self.setup.batch_size * self.case.dim
        wanted = _MOST_COORDINATES
        if self.machine.platform == "cpu":
            wanted = min(max(_CACHED_COORDINATES, _LEAST_WORK // self.batches), 8 * _CACHED_COORDINATES)
        room = (_MEMORY_SHARE * self.machine.memory - self.shared_bytes) / self.bytes_per_run
        blocks = max(-(-self.runs // int(max(min(wanted / coordinates, room), 1))), self.least_blocks)
        return -(-self.runs // blocks)

    @property
    def fills_the_cores(self) -> bool:
        """Whether there are blocks enough that each had best keep to one CPU core."""
        shared = self.objective is not None and self.objective.mesh is not None
        return self.machine.platform == "cpu" and not shared and 2 * self.runs > self.least_blocks * self.width

    @property
    def program(self) -> Hashable:
        """Equal for groups that share their compiled loop."""
        return _shape_of((self.setup, self.objective)), self.width

    def blocks(self, missing: Mapping[str, np.ndarray]) -> Iterator[Block]:
        """The missing runs, in order. Blocks are saved whole, so a second attempt cuts the same ones."""
        runs = [np.flatnonzero(missing[cell.id]).astype(np.int32) for cell in self.cells]
        every = Block(np.repeat(np.arange(len(runs), dtype=np.int32), list(map(len, runs))), np.concatenate(runs))
        for start in range(0, len(every.runs), self.width):
            yield Block(*(column[start : start + self.width] for column in every))

    def padded(self, block: Block) -> Block:
        """The group's last block is filled up with copies, to spare a compile. Any other short one is left short."""
        spare = -self.runs % self.width if len(block.runs) == self.runs % self.width else 0
        return Block(*(np.pad(column, (0, spare), "edge") for column in block)) if spare else block


class Schedule(NamedTuple):
    groups: list[Group]  # the longest first
    failures: dict[str, str]  # by cell: those whose objective could not be traced


def schedule(study: Study, machine: Machine) -> Schedule:
    """Check every cell, before any work. Only an error from a user's objective waits to be reported with its cells."""
    methods: dict[Variant, tuple[Any, Hashable]] = {}
    members: dict[Hashable, list[Cell]] = {}
    for cell in study.cells:
        if cell.variant not in methods:
            with cell.variant.place.blamed():
                method = jax.tree.map(np.asarray, prepared(cell.variant.method))
            methods[cell.variant] = method, _shape_of(method)
        shape = cell.id if cell.case.on_host else methods[cell.variant][1]
        members.setdefault((cell.case, cell.seed, shape), []).append(cell)

    groups, objectives = [], {}
    failures: dict[str, str] = {}
    for cells in members.values():
        case, setup = cells[0].case, _checked_setup(cells[0], machine)
        if case not in objectives:
            objectives[case] = _staged(case, setup, study.shard)
        if isinstance(objective := objectives[case], Exception):
            failures |= {cell.id: described_error(objective) for cell in cells}
            continue
        with case.place.blamed():
            setup, within = plan_polish(case.polish, setup, None if is_noisy(case.fun) else objective)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(methods[cell.variant][0] for cell in cells))
        groups.append(Group(cells, stacked, setup, objective, within, machine))
    for group in groups:
        group.least_blocks = -(-machine.workers // len(groups))
    return Schedule(sorted(groups, key=lambda group: -group.evaluations * group.case.dim), failures)


def described_error(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def _shape_of(tree: Any) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(jax.typeof, leaves))


def _checked_setup(cell: Cell, machine: Machine) -> Setup:
    case = cell.case
    with case.place.blamed():
        try:
            options = {"init_bounds": case.init_bounds, "on_host": case.on_host, "savable": False}
            setup = build_setup(cell.variant.method, case.bounds, case.limits, **options)
            if not case.on_host:
                setup.refuse_objects()
        except (ValueError, TypeError) as error:
            raise ValueError(f"{error} (for {cell.variant.label} on {case.label})") from error
        least = 3 * setup.batch_size * memory.nbytes(setup.space.box.low)
        if least > (host_memory() if machine.platform == "cpu" else machine.memory):
            raise ValueError(
                f"one run of {cell.variant.label} on {case.label} needs over {least / 2**30:,.0f} GiB, which is more "
                "than the device has. Lower the population or the dimension"
            )
    return setup


def _staged(case: Case, setup: Setup, shard: str) -> Any:
    """The compiled objective, None for one outside JAX, or the error that tracing it raised."""
    if case.on_host:
        return None
    try:
        objective = stage_objective(case.fun, case.constraints, case.args, setup.point_like())
    except Exception as error:
        return error
    return objective.over(usable_devices()) if shard == "evaluations" else objective
