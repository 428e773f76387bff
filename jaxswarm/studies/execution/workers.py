"""This process's workers: threads that each take one block after another."""

import collections
import contextlib
import itertools
import threading
from collections.abc import Hashable, Iterator, Mapping
from concurrent import futures
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from jaxswarm.backend.settings import ThreadSettings, run_settings
from jaxswarm.studies.definition.source import described_error
from jaxswarm.studies.execution.blocks import BlockRunner, Stopped
from jaxswarm.studies.execution.groups import Block, Group
from jaxswarm.studies.execution.outside_blocks import OutsideRunner
from jaxswarm.studies.execution.scheduling import failure_of
from jaxswarm.studies.store.pieces import Outcomes


class Finished(NamedTuple):
    """What the workers have done."""

    outcomes: list[Outcomes]
    failures: dict[str, str]  # by cell
    everything: bool


class _Task:
    """This process's blocks of one group, for any worker to take."""

    def __init__(self, group: Group, missing: Mapping[str, np.ndarray], turn: int) -> None:
        self.group, self._lock = group, threading.Lock()
        first = (jax.process_index() - turn) % jax.process_count()
        self._blocks = itertools.islice(group.blocks(missing), first, None, jax.process_count())

    def take(self) -> Block | None:
        with self._lock:
            return next(self._blocks, None)


def _family(group: Group) -> Hashable:
    try:
        return group if group.in_python else group.program
    except Exception:  # a user's method could not be traced, which its cells will say
        return group


class WorkerPool:
    """Runs the missing blocks of some groups, on a thread for each device.

    Each worker keeps to the groups of one program while there are any, so no two compile the same. Processes
    take turns over the blocks, by a rule that each can work out alone.
    """

    def __init__(self, groups: list[Group], missing: Mapping[str, np.ndarray], devices: list[Any]) -> None:
        unfinished = [group for group in groups if any(missing[cell.id].any() for cell in group.cells)]
        unfinished.sort(key=lambda group: group.in_python)  # waiting for a turn must hold up nothing else
        turns = itertools.accumulate((group.least_blocks for group in unfinished), initial=0)
        self._tasks = [_Task(group, missing, turn) for group, turn in zip(unfinished, turns, strict=False)]
        families = collections.defaultdict(list)
        for task in self._tasks:
            families[_family(task.group)].append(task)
        self._unclaimed, self._devices = iter(families.values()), devices
        self._settings = ThreadSettings()
        self._outcomes: collections.deque[Outcomes] = collections.deque()
        self._failures: dict[str, str] = {}
        self._stop, self._outside_jax = threading.Event(), threading.Lock()

    def __enter__(self) -> Self:
        self._pool = futures.ThreadPoolExecutor(len(self._devices))
        self._working = [self._pool.submit(self._work, device) for device in self._devices]
        return self

    def __exit__(self, *_: Any) -> None:
        self._stop.set()
        self._pool.shutdown()

    def collect(self, seconds: float) -> Finished:
        """Wait this long, or until the work is done. Return the new outcomes, and all failures so far."""
        ended, working = futures.wait(self._working, seconds, futures.FIRST_EXCEPTION)
        for worker in ended:
            worker.result()
        return Finished(self.drain(), dict(self._failures), not working)

    def drain(self) -> list[Outcomes]:
        """Return the outcomes that have come in since the last call."""
        return [self._outcomes.popleft() for _ in range(len(self._outcomes))]

    def _work(self, device: Any) -> None:
        with self._settings.applied(), jax.default_device(device), run_settings(), contextlib.suppress(Stopped):
            # Others' groups are taken shortest first, which their owners reach last. Those in Python come after.
            others = sorted(self._tasks, key=lambda task: (task.group.in_python, task.group.work))
            for task in itertools.chain(itertools.chain.from_iterable(self._unclaimed), others):
                try:
                    self._do(task, device)
                except Stopped:
                    raise
                except Exception as error:  # the method could not be traced
                    self._failures |= {cell.id: described_error(error) for cell in task.group.cells}

    def _do(self, task: _Task, device: Any) -> None:
        group = task.group
        runner: BlockRunner | OutsideRunner | None = None
        # A function outside JAX may not be safe in threads, so those take turns.
        with self._outside_jax if group.in_python else contextlib.nullcontext():
            while (block := task.take()) is not None:
                runner = runner or (OutsideRunner if group.is_outside else BlockRunner)(group, device, self._stop)
                self._outcomes.extend(list(self._attempt(runner, group, block)))

    def _attempt(self, runner: BlockRunner | OutsideRunner, group: Group, block: Block) -> Iterator[Outcomes]:
        """Run a block. If it fails, its cells are tried apart, so that only those at fault are lost."""
        cells = {index: group.cells[index].id for index in np.unique(block.cells).tolist()}
        if all(cell in self._failures for cell in cells.values()):
            return
        try:
            yield runner.run(block)
        except Stopped:
            raise
        except (Exception, SystemExit) as error:
            if len(cells) == 1:
                self._failures |= dict.fromkeys(cells.values(), failure_of(error))
                return
            for index in cells:
                yield from self._attempt(runner, group, Block(*(column[block.cells == index] for column in block)))
