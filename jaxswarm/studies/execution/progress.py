"""A sweep's progress on standard error: a bar where someone watches, and now and then a line in a log."""

import sys
import time

from jaxswarm.run.progress import is_watched, progress_bar

_LOG_SECONDS = 10.0


class Progress:
    def __init__(self, show: bool | None, cells: int, runs: int, done: int) -> None:
        self._logs, self._due, self._cells, self._runs = bool(show) and not is_watched(), 0.0, cells, runs
        self._bar = progress_bar(False if self._logs else show, total=runs, initial=done, unit=" runs")

    def update(self, cells: int, runs: int, finished: bool) -> None:
        """Show the numbers that are done."""
        self._bar.set_postfix_str(f"{cells}/{self._cells} cells", refresh=False)
        self._bar.update(runs - self._bar.n)
        if self._logs and (finished or time.monotonic() >= self._due):
            self._due = time.monotonic() + _LOG_SECONDS
            print(f"[{cells}/{self._cells}] cells, {runs:,} of {self._runs:,} runs", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._bar.close()
