"""What a run with several objectives returns."""

import functools
from typing import Any

import jax
import numpy as np

from jaxswarm.api.frames import frame_of, scalars_of
from jaxswarm.api.result import REASONS, History, WithFixedLeaves, decoded, describe_failures, unwrapping
from jaxswarm.backend.settings import engine_settings
from jaxswarm.core.pytree import array_module, is_traced, static
from jaxswarm.engine.pareto_archive import valid_rows
from jaxswarm.engine.rules import Status, Tally
from jaxswarm.engine.setup import Setup


class Front(WithFixedLeaves):
    """The trade-offs that a run found, as a pytree of `size` rows. With `runs=`, fields gain a leading axis.

    The valid rows come first, from the best in the first objective to the worst, and the last of them repeats to fill
    the rest. If no point was feasible, none is valid, and every row holds one of the least violation.

    Attributes:
        x: the points, in the structure of the bounds with a leading axis of rows.
        fun: `(size, m)`, the objectives at them.
        valid: `(size,)`, which rows are feasible and distinct. None of those dominates another.
        violation: `(size,)`, the sum of the amounts by which each row breaks the constraints.
        nfev: evaluations of the objective.
        nit: generations after the first population.
        success: some row is valid.
        status: an integer `Status`.
        history: a `History`, whose `fun` is this one's after each batch, or None if nothing was recorded.
        aux: with `has_aux`, the objective's second output at each row.
    """

    x: Any
    fun: jax.Array
    valid: jax.Array
    violation: jax.Array
    nfev: jax.Array
    nit: jax.Array
    success: jax.Array
    status: jax.Array
    history: History | None = None
    aux: Any = None
    _failures: Any = None  # the evaluations in which a call was skipped, if there were any
    _first_error: str | None = static(default=None)
    _note: str | None = static(default=None)  # a last sentence for the message

    @property
    @engine_settings()
    def message(self) -> Any:
        """Why the run stopped, in words. For a batch, a list with one for each run."""
        describe = np.vectorize(
            functools.partial(_describe, first_error=self._first_error, note=self._note), otypes=[object]
        )
        has_values = np.isfinite(np.asarray(self.fun)).any(axis=(-2, -1))
        failures = np.asarray(0 if self._failures is None else self._failures)
        return describe(np.asarray(self.status), has_values, np.asarray(self.violation)[..., 0], failures).tolist()

    @engine_settings()
    def to_frame(self) -> Any:
        """A pandas `DataFrame` of the valid rows: their variables by name, then `fun[0]`, `fun[1]` and so on.

        Each scalar of `aux` follows. With `runs=`, a first column gives the `run`.
        """
        valid = np.asarray(self.valid)
        values = np.asarray(self.fun)
        if valid.ndim > 2:
            raise ValueError("to_frame takes the front of one call, not of several under vmap")
        columns = {f"fun[{index}]": values[..., index] for index in range(values.shape[-1])}
        return frame_of(vars(self)["x"], valid, columns, scalars_of(self.aux, valid.ndim), with_runs=valid.ndim > 1)

    @engine_settings()
    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray) or self.fun.ndim > 3:
            return f"Front(fun={self.fun!r}, x={self.x!r})"
        valid = np.asarray(self.valid)
        rows = {}
        if valid.ndim > 1:
            rows["runs"] = f"{len(valid)}, of which {np.sum(self.success)} succeeded"
        rows["message"] = np.ravel(self.message)[0]
        rows["valid"] = f"{valid.sum()} of {valid.size} rows"
        for index, column in enumerate(np.asarray(self.fun)[valid].T if valid.any() else ()):
            rows[f"fun[{index}]"] = f"from {column.min():.6g} to {column.max():.6g}"
        rows |= {"nfev": str(np.max(self.nfev)), "nit": str(np.max(self.nit))}
        return "\n".join(f"{name:>9}: {text}" for name, text in rows.items())


Front.x = unwrapping("x")
Front.history = unwrapping("history")


def _describe(
    status: int, has_values: bool, violation: float, failures: int, first_error: str | None, note: str | None
) -> str:
    sentences = [REASONS[Status(status)]]
    if 0 < violation < np.inf or (violation > 0 and has_values):
        sentences.append(f"No feasible point was found: the least violation was {violation:.3g}.")
    elif not has_values:
        sentences.append("No point had a finite value for every objective.")
    if failures:
        sentences.append(describe_failures(failures, first_error))
    return " ".join([*sentences, note] if note else sentences)


def fronts_of(setup: Setup, tallies: Tally) -> Front:
    """Return the front of a run, or of each of a batch of runs, with no history. It is in NumPy unless it is traced."""
    xp = array_module(tallies)
    points, (values, violation) = tallies.best
    valid: Any = valid_rows(tallies.best.fitness)
    return Front(
        x=decoded(setup.space, points),
        fun=setup.signed(values),
        valid=valid,
        violation=xp.zeros(valid.shape, values.dtype) if violation is None else violation,
        nfev=tallies.nfev,
        nit=tallies.nit,
        success=valid.any(axis=-1),
        status=tallies.status,
    )
