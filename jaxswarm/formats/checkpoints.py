"""Save a call of `minimize` as it goes, and resume it."""

import os
import time
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxswarm.core.fitness import Fitness, Scored
from jaxswarm.formats.archive import ROOT, Archive, CheckpointError, PathLike, write_archive
from jaxswarm.formats.fingerprint import Fingerprint, same_numbers
from jaxswarm.formats.identity import digest
from jaxswarm.types import Array, Tree

_MOST_OVERHEAD = 0.05
_STATES = f"{ROOT}['states']"


class Checkpoints:
    """One file, rewritten as often as 5% of the run's time allows.

    Beside the states and the log it holds the objective's fingerprint, and a sample: one point with its fitness.
    The sample is evaluated again on resuming, where the fingerprints cannot show that the objective is the same.
    """

    def __init__(self, path: PathLike) -> None:
        self._path, self._due = Path(path), 0.0
        if self._path.is_dir():
            raise IsADirectoryError(f"checkpoint must name a file, but {path} is a folder")
        self._saved = Archive.read(self._path) if self._path.exists() else None
        if self._saved and "facts" not in self._saved.header:
            raise CheckpointError(self._path, "was written by js.save, not by minimize")
        self._header: dict[str, Any] = {}
        self._sample: Scored | None = None

    def revision(self, available: Collection[int]) -> int:
        """Return the revision of the method that is to run: the file's, or the newest if there is no file."""
        return self._saved.revision(_STATES, available) if self._saved else max(available)

    def begin(self, revision: int, facts: dict[str, Any], fingerprint: Fingerprint) -> None:
        """Say what the run is. `facts` is, by name, what must be the same on resuming, beyond the states' identity."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if not os.access(self._path.parent, os.W_OK):
            raise PermissionError(f"the checkpoint {self._path} cannot be written: its folder is read-only")
        digests = {name: digest(fact) for name, fact in facts.items()}
        self._header = {"revisions": {_STATES: revision}, "facts": digests, "fingerprint": fingerprint._asdict()}

    def resume(self, states: Tree, log: dict[str, np.ndarray], probe: Callable[[Array], Fitness] | None) -> Tree:
        """Return the saved states, with their rows copied into `log`, or `states` if there is no file.

        `probe` gives the fitness that is minimised at a point's coordinates. It is None for a noisy objective.
        """
        archive, self._saved = self._saved, None
        if archive is None:
            return states
        header, facts = archive.header, self._header["facts"]
        archive.refuse([name for name, was in header["facts"].items() if facts[name] != was])
        saved = archive.fill(self._contents(states, log, header["batches"]))
        self._sample = sample = saved["sample"]
        then, now = Fingerprint(**header["fingerprint"]), Fingerprint(**self._header["fingerprint"])
        archive.refuse(then.differences(now))
        recognised = (then.values and now.values) or (now.name is not None and now.name == then.name)
        if (
            probe
            and not recognised
            and not same_numbers(jax.tree.leaves(probe(sample.x)), jax.tree.leaves(sample.fitness))
        ):
            archive.refuse(["the objective or the constraints"])
        for name, rows in saved["log"].items():
            log[name][:, : header["batches"]] = rows
        return saved["states"]

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._due

    def save(self, states: Tree, log: dict[str, np.ndarray]) -> None:
        began, batches = time.monotonic(), int(states.tally.batches.max())
        contents = self._contents(states, log, batches)
        write_archive(self._path, contents, self._header | {"batches": batches})
        self._sample = contents["sample"]
        self._due = began + (time.monotonic() - began) / _MOST_OVERHEAD

    def _contents(self, states: Tree, log: dict[str, np.ndarray], batches: int) -> dict[str, Tree]:
        # The first best point stays the sample: near an optimum, a value can be mostly rounding error.
        sample = jax.tree.map(lambda leaf: leaf[0], states.tally.best) if self._sample is None else self._sample
        return {"states": states, "sample": sample, "log": {name: rows[:, :batches] for name, rows in log.items()}}
