"""Keep count of a sweep's runs, and save them as they come."""

import numpy as np
import pyarrow as pa

from jaxswarm.backend.processes import exchange
from jaxswarm.studies.store.folder import Folder
from jaxswarm.studies.store.manifest import Manifest
from jaxswarm.studies.store.pieces import Piece
from jaxswarm.studies.store.results import Memory


class Ledger:
    """Which runs are still missing. Without a `store`, it only keeps count."""

    def __init__(self, manifest: Manifest, store: Folder | Memory | None) -> None:
        self._manifest = manifest
        self._store = store
        self.missing = np.ones(manifest.starts[-1], bool)
        self.failures: dict[str, str] = {}

    @property
    def runs_done(self) -> int:
        return self.missing.size - int(np.count_nonzero(self.missing))

    @property
    def cells_done(self) -> int:
        return int(np.sum(~np.logical_or.reduceat(self.missing, self._manifest.starts[:-1])))

    def missing_by_cell(self) -> dict[str, np.ndarray]:
        masks = np.split(self.missing.copy(), self._manifest.starts[1:-1])
        return {cell["cell"]: mask for cell, mask in zip(self._manifest.cells, masks, strict=True)}

    def tick_off(self, runs: pa.Table) -> None:
        """Mark these runs as done."""
        self.missing[self._manifest.places(runs)] = False

    def follow_the_leader(self) -> None:
        """Take over the first process's count, since it alone reads the folder."""
        bits = np.frombuffer(exchange(np.packbits(self.missing).tobytes())[0], np.uint8)
        self.missing = np.unpackbits(bits, count=self.missing.size).astype(bool)

    def enter(self, piece: Piece | None, failures: dict[str, str]) -> None:
        """Save and count new runs, and any new failures."""
        if piece is not None:
            if self._store:
                self._store.save(piece, self._manifest)
            self.tick_off(piece.runs)
        if failures.keys() - self.failures.keys():
            self.failures |= failures
            if self._store:
                self._store.save_failures(self.failures)
