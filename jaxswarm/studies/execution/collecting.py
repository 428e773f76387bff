"""Gather what the workers of all processes finish, as it comes."""

import json
from collections.abc import Callable

from jaxswarm.backend.processes import exchange, together
from jaxswarm.studies.execution.pooling import pooled
from jaxswarm.studies.execution.workers import WorkerPool
from jaxswarm.studies.store.pieces import Piece, piece_of

_SAVE_SECONDS = 0.5


class CellsFailed(RuntimeError):
    """Some cells failed, and the rest ran."""


def collect(workers: WorkerPool, enter: Callable[[Piece | None, dict[str, str], bool], None]) -> None:
    """Run the workers until those of all processes are done.

    Twice a second, `enter` gets any new runs, the errors so far by cell, and whether that was all. After Ctrl-C it gets
    those that this process still holds.
    """
    try:
        with workers:
            finished = False
            while not finished:
                with together():
                    done = workers.collect(_SAVE_SECONDS)
                piece = pooled(piece_of(done.outcomes))
                news = [json.loads(sent) for sent in exchange(json.dumps([done.everything, done.failures]).encode())]
                finished = all(everything for everything, _ in news)
                with together():
                    enter(piece, {cell: error for _, found in news for cell, error in found.items()}, finished)
    except KeyboardInterrupt:
        enter(piece_of(workers.drain()), {}, False)
        raise
