"""This process's workers: threads that each take one block after another."""

import collections
import contextlib
import itertools
import sys
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent import futures
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np

from jaxswarm.backend.machine import cores
from jaxswarm.backend.platform import tuned_platform
from jaxswarm.backend.settings import ThreadSettings, run_settings
from jaxswarm.backend.threads import Threads
from jaxswarm.studies.definition.source import described_error
from jaxswarm.studies.execution.blocks import BlockRunner, Stopped
from jaxswarm.studies.execution.groups import Block, Group
from jaxswarm.studies.execution.outside_blocks import OutsideRunner
from jaxswarm.studies.execution.scheduling import failure_of
from jaxswarm.studies.store.pieces import Outcomes

_PROGRAMS_AHEAD = 8  # for all of a host's accelerators. It is well within what the engine's cache keeps.
_SWITCH_SECONDS = 2e-4


class Finished(NamedTuple):
    """What the workers have done."""

    outcomes: list[Outcomes]
    failures: dict[str, str]  # by cell
    everything: bool


class _Task:
    """Some of this process's blocks of one group, for any worker to take."""

    def __init__(self, group: Group, blocks: Callable[[], Iterable[Block]]) -> None:
        self.group = group
        self._blocks = blocks
        self._left = iter(blocks())
        self._lock = threading.Lock()

    @property
    def first(self) -> Block | None:
        """Its first block, whether or not that has been taken."""
        return next(iter(self._blocks()), None)

    def take(self) -> Block | None:
        with self._lock:
            return next(self._left, None)


def _tasks(group: Group, missing: Mapping[str, np.ndarray], turn: int) -> list[_Task]:
    """Return this process's share of a group: one task, or where each block has a program of its own, one for each."""
    first = (jax.process_index() - turn) % jax.process_count()

    def blocks() -> Iterable[Block]:
        return itertools.islice(group.blocks(missing), first, None, jax.process_count())

    if group.sliced:
        return [_Task(group, [block].copy) for block in blocks()]
    return [_Task(group, blocks)]


def _family(task: _Task) -> Hashable:
    """Return what is equal for tasks that share their program."""
    group = task.group
    try:
        if group.sliced:
            return group.program_of(cast(Block, task.first))
        return group if group.in_python else group.program
    except Exception:  # a user's method could not be traced, which its cells will say
        return group


@contextlib.contextmanager
def _short_switch_interval() -> Iterator[None]:
    """Have Python switch threads often. A worker waits that long after each call to its device, while others trace."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(min(before, _SWITCH_SECONDS))
    try:
        yield
    finally:
        sys.setswitchinterval(before)


class WorkerPool:
    """Runs the missing blocks of some groups, on a thread for each device.

    Each worker keeps to the groups of one program while there are any, so no two compile the same. Processes
    take turns over the blocks, by a rule that each can work out alone. While an accelerator runs one program, other
    threads compile its next ones.
    """

    def __init__(self, groups: list[Group], missing: Mapping[str, np.ndarray], devices: list[Any]) -> None:
        unfinished = [group for group in groups if any(missing[cell.id].any() for cell in group.cells)]
        unfinished.sort(key=lambda group: group.in_python)  # waiting for a turn must hold up nothing else
        turns = itertools.accumulate((group.least_blocks for group in unfinished), initial=0)
        shares = (_tasks(group, missing, turn) for group, turn in zip(unfinished, turns, strict=False))
        self._tasks = list(itertools.chain.from_iterable(shares))
        families = collections.defaultdict(list)
        for task in self._tasks:
            families[_family(task)].append(task)
        self._unclaimed = iter(families.values())
        self._devices = devices
        self._settings = ThreadSettings()
        self._outcomes: collections.deque[Outcomes] = collections.deque()
        self._failures: dict[str, str] = {}
        self._stop = threading.Event()
        self._outside_jax = threading.Lock()

    def __enter__(self) -> Self:
        self._threads = contextlib.ExitStack()
        self._compilers: futures.Executor | None = None
        if tuned_platform() != "cpu":
            self._threads.enter_context(_short_switch_interval())
            compilers = min(cores(), max(_PROGRAMS_AHEAD, len(self._devices)))
            self._compilers = self._threads.enter_context(Threads(compilers))
        workers = self._threads.enter_context(Threads(len(self._devices)))
        self._working = [workers.submit(self._work, device) for device in self._devices]
        return self

    def __exit__(self, *_: Any) -> None:
        self._stop.set()
        self._threads.close()

    def collect(self, seconds: float) -> Finished:
        """Wait this long, or until the work is done. Return the new outcomes, and all failures so far."""
        ended, working = futures.wait(self._working, seconds, futures.FIRST_EXCEPTION)
        for worker in ended:
            worker.result()
        return Finished(self.drain(), dict(self._failures), not working)

    def drain(self) -> list[Outcomes]:
        """Return the outcomes that have come in since the last call."""
        return [self._outcomes.popleft() for _ in range(len(self._outcomes))]

    @contextlib.contextmanager
    def _on(self, device: Any) -> Iterator[None]:
        """Set a new thread up to work on a device, with its caller's settings."""
        with self._settings.applied(), jax.default_device(device), run_settings():
            yield

    def _work(self, device: Any) -> None:
        with self._on(device), contextlib.suppress(Stopped):
            families = self._unclaimed if self._compilers is None else self._compiled_ahead(self._compilers, device)
            # Others' groups are taken shortest first, which their owners reach last. Those in Python come after.
            others = sorted(self._tasks, key=lambda task: (task.group.in_python, task.group.work))
            for task in itertools.chain(itertools.chain.from_iterable(families), others):
                try:
                    self._do(task, device)
                except Stopped:
                    raise
                except Exception as error:  # the method could not be traced
                    self._failures |= {cell.id: described_error(error) for cell in task.group.cells}

    def _compiled_ahead(self, compilers: futures.Executor, device: Any) -> Iterator[list[_Task]]:
        """Claim families of tasks some way ahead of their use, and yield each once its program is compiled."""
        ahead = max(_PROGRAMS_AHEAD // len(self._devices), 1)
        claims = ((family, compilers.submit(self._compile, family, device)) for family in self._unclaimed)
        claimed = collections.deque(itertools.islice(claims, ahead))
        while claimed:
            family, compiling = claimed.popleft()
            compiling.result()
            if self._stop.is_set():
                raise Stopped
            claimed.extend(itertools.islice(claims, 1))
            yield family

    def _compile(self, family: list[_Task], device: Any) -> None:
        """Leave a family's program in JAX's cache. An error is left for the worker, which finds the cells at fault."""
        with self._on(device), contextlib.suppress(Exception, SystemExit):
            for task in family:
                if not (self._stop.is_set() or task.group.in_python) and (block := task.first) is not None:
                    BlockRunner(task.group, device, self._stop).compile(block)
                    return

    def _do(self, task: _Task, device: Any) -> None:
        group = task.group
        runner: BlockRunner | OutsideRunner | None = None
        # A function outside JAX may not be safe in threads, so those take turns.
        with self._outside_jax if group.in_python else contextlib.nullcontext(), group.case.settings():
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
