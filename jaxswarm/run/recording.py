"""What is kept of each generation, and how it becomes a `History`."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxswarm.backend.machine import host_memory
from jaxswarm.core.checks import known_name
from jaxswarm.core.pytree import array_module
from jaxswarm.run.generation import Info, State
from jaxswarm.run.result import History, Result
from jaxswarm.run.setup import Setup

AUTO_LIMIT = 2**22
"""By default the best values are recorded, unless runs x batches would pass this."""

_CHUNK_ROWS = 4096
_CHUNK_BYTES = 2**24


class Recording(NamedTuple):
    """What to log, and how many rows the log has. Both are static."""

    kind: str | None
    rows: int

    def row(self, state: State, info: Info) -> dict[str, jax.Array]:
        """The log's entry for the step that evaluated `state.batch`."""
        entry = {"fun": info.fun, "x": state.batch, "values": info.values}
        entry["feasible"] = jnp.where(info.violation > 0, jnp.nan, info.fun)
        return {name: entry[name] for name in _FIELDS[self.kind]}

    def shapes(self, setup: Setup, runs: int, rows: int) -> dict[str, jax.ShapeDtypeStruct]:
        size, dtype = setup.batch_size, setup.space.box.low.dtype
        entry = {"fun": (), "feasible": (), "x": (size, setup.space.box.dim), "values": (size,)}
        return {name: jax.ShapeDtypeStruct((runs, rows, *entry[name]), dtype) for name in _FIELDS[self.kind]}

    def nbytes(self, setup: Setup, runs: int, rows: int) -> int:
        shapes = self.shapes(setup, runs, rows).values()
        return sum(math.prod(like.shape) * like.dtype.itemsize for like in shapes)

    def for_chunks(self, setup: Setup, runs: int) -> "Recording":
        """The same with a short log, whose length does not depend on the budget."""
        rows = _CHUNK_BYTES // max(self.nbytes(setup, runs, 1), 1)
        return self._replace(rows=min(max(rows, 1), _CHUNK_ROWS))

    def history(self, setup: Setup, log: dict[str, Any], result: Result) -> History | None:
        """Pad a log with each run's last row. It may be NumPy's, and shorter than the history."""
        if self.kind is None:
            return None
        xp, nit = array_module(log), result.nit
        source = xp.minimum(xp.arange(self.rows, dtype=nit.dtype)[None], nit[:, None])
        padded = {name: rows[xp.arange(len(nit))[:, None], source] for name, rows in log.items()}
        if "x" in padded:
            points = setup.space.decode(padded["x"])
            padded["x"] = points if xp is jnp else jax.device_get(points)
        last = source == nit[:, None]  # it includes a polish, or a batch that was cut short
        padded["fun"] = xp.where(last, result.fun[:, None], padded["fun"])
        return History(nfev=xp.where(last, result.nfev[:, None], (source + 1) * setup.batch_size), **padded)


_FIELDS = {None: (), "best": ("fun",), "swarm": ("fun", "x", "values"), "feasible": ("feasible",)}


def plan_recording(record: str | None, setup: Setup, runs: int) -> Recording:
    """The recording of a whole run, or a refusal if it cannot be held."""
    kind = None if record is None else known_name("record", record, ("best", "swarm", "auto"))
    rows = setup.limits.most_batches(setup.batch_size)
    if kind == "auto":
        kind = "best" if rows is not None and runs * rows <= AUTO_LIMIT else None
    if kind is None:
        return Recording(None, 0)
    if rows is None:
        raise TypeError("a history's length must be known: make the budget static, or pass record=None")
    recording = Recording(kind, rows)
    size, memory = recording.nbytes(setup, runs, rows), host_memory()
    if 3 * size > memory:  # it is copied twice on its way into the result
        raise ValueError(
            f"record={kind!r} would take {size / 2**30:,.1f} GiB, more than a third of this machine's "
            f"{memory / 2**30:,.1f} GiB of memory. Record less, or lower the budget or the number of runs"
        )
    return recording
