"""Save a call of `minimize` as it goes, and resume it."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxswarm.core.fitness import Fitness, Scored
from jaxswarm.core.pytree import take
from jaxswarm.run import storage
from jaxswarm.run.generation import State
from jaxswarm.run.identity import digest
from jaxswarm.run.witness import same_witness

_MOST_OVERHEAD = 0.05

Log = dict[str, np.ndarray]


class Checkpoints:
    """One file, rewritten as often as 5% of the run's time allows.

    Args:
        facts: by name, what must be the same on resuming, beyond the setup.
        probe: the fitness at a point's coordinates, or None if it is noisy. Functions cannot be compared across
            processes, so the file holds one point's fitness, which is evaluated again on resuming.
        name: that of a function which is costly or has side effects. It is probed only if its name has changed.
        constraints: their witness, or None where they are not evaluated for one.
    """

    def __init__(
        self,
        path: storage.PathLike,
        facts: dict[str, Any],
        probe: Callable[[Any], Fitness] | None,
        name: str | None,
        constraints: list[str] | None,
    ) -> None:
        self._path, self._probe, self._name, self._due = Path(path), probe, name, 0.0
        self._facts = {name: digest(fact) for name, fact in facts.items()}
        self._witness: Any = None
        self._constraints = constraints
        if self._path.is_dir():
            raise IsADirectoryError(f"checkpoint must name a file, but {path} is a folder")
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self._path.parent, os.W_OK):
            raise PermissionError(f"the checkpoint {path} cannot be written: its folder is read-only")

    def resume(self, states: State, log: Log) -> State:
        """The saved states if there are any, with their rows copied into `log`. Otherwise `states`."""
        if not self._path.exists():
            return states
        header, arrays = storage.read(self._path)
        if "facts" not in header:
            raise storage.CheckpointError(self._path, "was written by js.save, not by minimize")
        storage.refuse_differences(
            self._path, [name for name, was in header["facts"].items() if self._facts[name] != was]
        )
        saved = storage.fill(self._path, arrays, self._contents(states, log, header["batches"]))
        self._witness = saved["witness"]
        if not same_witness(header["constraints"], self._constraints):
            storage.refuse_differences(self._path, ["the constraints"])
        if self._probe is not None and (self._name is None or self._name != header["function"]):
            pairs = zip(self._probe(self._witness.x), self._witness.fitness, strict=True)
            if not all(now is None or np.isclose(now, then, 1e-4, 0, equal_nan=True) for now, then in pairs):
                storage.refuse_differences(self._path, ["the objective or the constraints"])
        for name, rows in saved["log"].items():
            log[name][:, : header["batches"]] = rows
        return saved["states"]

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, states: State, log: Log) -> None:
        began, batches = time.monotonic(), int(states.tally.batches.max())
        if self._witness is None and self._probe is not None and self._name is None:
            # The best point will not do: near an optimum, a value can be mostly rounding error.
            self._witness = Scored(states.batch[0, -1], self._probe(states.batch[0, -1]))
        contents = self._contents(states, log, batches)
        header = {"facts": self._facts, "function": self._name, "constraints": self._constraints, "batches": batches}
        storage.write(self._path, contents, header)
        self._witness = contents["witness"]
        self._due = began + (time.monotonic() - began) / _MOST_OVERHEAD

    def _contents(self, states: State, log: Log, batches: int) -> dict[str, Any]:
        witness = take(states.tally.best, 0) if self._witness is None else self._witness
        return {"states": states, "witness": witness, "log": {name: rows[:, :batches] for name, rows in log.items()}}
