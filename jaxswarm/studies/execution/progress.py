"""A sweep's progress on standard error: a bar where someone watches, and now and then a line in a log."""

import contextlib
import sys
import time

from jaxswarm.engine.progress import progress_bar

_LOG_SECONDS = 10.0


class Progress:
    """Shows how many of some runs are done. `show` is `sweep`'s `progress`."""

    def __init__(self, show: bool | None, runs: int, done: int) -> None:
        self._stack = contextlib.ExitStack()
        bar = progress_bar(show, total=runs, initial=done, unit=" runs", **{"disable": None} if show else {})
        self._bar = self._stack.enter_context(bar)
        self._logs = show and self._bar.disable
        self._due = 0.0
        self._runs = runs

    def update(self, stage: str, runs: int, finished: bool = False) -> None:
        """Show the number of runs that are done, after some words on where the work stands."""
        self._bar.set_postfix_str(stage, refresh=False)
        self._bar.update(runs - self._bar.n)
        if self._logs and (finished or time.monotonic() >= self._due):
            self._due = time.monotonic() + _LOG_SECONDS
            print(f"{stage}, {runs:,} of {self._runs:,} runs", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._stack.close()
