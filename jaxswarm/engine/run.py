"""A run that Python drives: a search and then its polish, in chunks, by one executor and under any observers.

A chunk cannot be interrupted, so its length is how long Ctrl-C waits. No result depends on it.
"""

import abc
import contextlib
import math
import time
from collections.abc import Callable, Sequence

import numpy as np

from jaxswarm.engine.generation import State
from jaxswarm.engine.job import Job
from jaxswarm.engine.recording import Log
from jaxswarm.engine.rules import Status, Tally
from jaxswarm.objective.workers import OutOfTime


class Stopwatch:
    """Adds up the `seconds` spent inside its `with` blocks. `latest` is those of the last."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.latest = 0.0

    def __enter__(self) -> None:
        self._began = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.latest = time.perf_counter() - self._began
        self.seconds += self.latest


class Executor(abc.ABC):
    """Makes the evaluations of a batch of runs. Its attributes are in NumPy, and stay true if a chunk raises.

    Attributes:
        log: into which it writes each batch's row.
        tallies: those of the runs so far, with any polish, once it `has_begun`.
        gradients: how many each run's polish has taken.
        stopwatch: runs during chunks, but not while they compile.
    """

    tallies: Tally

    def __init__(self, log: Log, runs: int) -> None:
        self.log = log
        self.gradients = np.zeros(runs, np.int32)
        self.stopwatch = Stopwatch()

    @property
    def has_begun(self) -> bool:
        return hasattr(self, "tallies")

    @property
    def is_running(self) -> bool:
        """Whether some run's own rules have not stopped it."""
        return not self.has_begun or bool(self.tallies.is_running.any())

    @property
    def batches(self) -> int:
        """The most batches that any run has taken."""
        return int(self.tallies.batches.max()) if self.has_begun else 0

    @property
    def last_rows(self) -> np.ndarray:
        """The index of each run's last row of the log."""
        return np.asarray(self.tallies.nit)

    @abc.abstractmethod
    def search(self, seconds_left: float, stepwise: bool) -> None:
        """Take a chunk of the search: at least one batch, and with `stepwise` no more."""

    @abc.abstractmethod
    def polish(self, seconds_left: float) -> None:
        """Take a chunk of the polish: at least one step."""

    @abc.abstractmethod
    def states(self) -> State:
        """Return the states from which the search could go on."""

    def end_search(self, error: BaseException | None = None) -> None:  # noqa: B027
        """Collect any evaluations that are still under way, once the search has stopped or has raised this error."""

    def measure(self, seconds_left: float) -> None:  # noqa: B027
        """Make the calls that measure a fit's errors, where it needs any."""

    def salvage(self) -> None:  # noqa: B027
        """Add the evaluations of a chunk that was cut short to the tallies and the log, so that none is lost."""

    def agree(self, status: Status) -> Status:
        """Return the status on which the processes that share the run agree, given this one's."""
        return status


class Observer:
    """Follows a run between its chunks, as a progress bar, a callback or a checkpoint does."""

    stepwise = False
    """Whether it must see every batch of the search."""

    def at_start(self, run: "Run") -> None:
        """Look at a run that is about to take its first chunk."""

    def after_chunk(self, run: "Run") -> Status:
        """Look at the run. Any status but `Status.RUNNING` stops it."""
        return Status.RUNNING

    def before_polish(self, run: "Run") -> None:
        """Look at a run whose search has stopped by its own rules, and that has a polish to come."""

    def at_end(self, run: "Run") -> None:
        """Look at a run that has ended in any way, even by an error."""


class Run:
    """Searches and polishes a batch of runs, until their own rules, an observer or the deadline stop them.

    Args:
        deadline: on the clock of `time.monotonic`.

    Attributes:
        status: what stopped those runs that their own rules did not, or `Status.RUNNING`.
        is_polishing: the search is over.
    """

    def __init__(
        self, job: Job, executor: Executor, observers: Sequence[Observer] = (), deadline: float = math.inf
    ) -> None:
        self.job = job
        self.executor = executor
        self.status = Status.RUNNING
        self.is_polishing = False
        self._observers = observers
        self._deadline = deadline

    @property
    def tallies(self) -> Tally:
        """The runs' tallies so far, with `status` for each that its own rules have not stopped."""
        tallies = self.executor.tallies
        unfinished = tallies.is_running
        lacks_its_end = self.job.sides or (self.job.polish and not self.executor.gradients.any())
        if self.status == Status.INTERRUPTED and lacks_its_end:
            unfinished = np.ones_like(unfinished)  # a run that had stopped still lacks its polish, or its errors
        return tallies._replace(status=np.where(unfinished, np.int32(self.status), tallies.status))  # type: ignore[arg-type]

    def execute(self) -> None:
        """Run to the end. After an error, which is raised again, the executor holds all that was evaluated."""
        for observer in self._observers:
            observer.at_start(self)
        try:
            self._search()
            if self.job.polish and self.status == Status.RUNNING:
                self._polish()
            if self.job.sides and self.status == Status.RUNNING:
                self.is_polishing = True
                self._take_chunk(self.executor.measure)
            self._end()
        except BaseException as error:
            self.status = Status.INTERRUPTED
            with contextlib.suppress(KeyboardInterrupt):  # a second one ends the wait for the calls under way
                self.executor.end_search(error)
            with contextlib.suppress(OSError):  # a full disk must not cost the result, nor hide the first error
                self._end()
            self.executor.salvage()
            raise

    def _search(self) -> None:
        stepwise = any(observer.stepwise for observer in self._observers)
        while self.status == Status.RUNNING and self.executor.is_running:
            self._take_chunk(lambda seconds_left: self.executor.search(seconds_left, stepwise))
        self.executor.end_search()

    def _polish(self) -> None:
        self.is_polishing = True
        for observer in self._observers:
            observer.before_polish(self)
        self._take_chunk(self.executor.polish)
        while self.status == Status.RUNNING and self.executor.is_running:
            self._take_chunk(self.executor.polish)

    def _take_chunk(self, advance: Callable[[float], None]) -> None:
        try:
            advance(self._deadline - time.monotonic())
        except OutOfTime:
            self.executor.salvage()
            self.status = Status.MAX_TIME
            return
        status = Status.RUNNING
        for observer in self._observers:
            status = observer.after_chunk(self) or status
        if status == Status.RUNNING and time.monotonic() >= self._deadline:
            status = Status.MAX_TIME
        self.status = self.executor.agree(status)

    def _end(self) -> None:
        for observer in self._observers:
            observer.at_end(self)
