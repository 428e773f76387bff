"""Measure the slopes at a fit's answer outside JAX, with one batch of calls that its budget has held back."""

import numpy as np

from jaxswarm.engine.host.ledger import MEASUREMENT
from jaxswarm.engine.host.polish import has_few_digits
from jaxswarm.engine.host.queue import CallQueue, Request
from jaxswarm.objective.host import Outcome
from jaxswarm.objective.jacobians import Sensitivity, probe_ends, probe_length
from jaxswarm.objective.outputs import joined
from jaxswarm.space.space import Space

_FEW_DIGITS = 1e-6  # the rounding error of outputs that were computed in float32, or printed


def measure(queue: CallQueue, space: Space, run: int, sides: int) -> Sensitivity | None:
    """Probe a run's best point on one side or two, along each free axis. Return None if it has no residuals."""
    best = queue.ledgers[run].best
    if best is None or best.outcome.residuals is None or not np.isfinite(best.outcome.value):
        return None
    x = best.x
    is_coarse = has_few_digits(joined(best.outcome.residuals, np))
    eps = _FEW_DIGITS if is_coarse else np.finfo(x.dtype).eps
    length = probe_length(eps, is_central=sides == 2)
    lower, upper = probe_ends(space, x, length, np)
    axes = np.flatnonzero(upper > lower)
    ends = [lower, upper] if sides == 2 else [np.where(upper - x >= (x - lower) / 2, upper, lower)]
    points = np.tile(x, (sides * len(axes), 1))
    points[np.arange(len(points)), np.tile(axes, sides)] = np.concatenate([each[axes] for each in ends])

    found: dict[int, Outcome] = {}
    rows = range(len(points))
    queue.evaluate([Request(run, MEASUREMENT, rows, len(rows))], np.zeros((len(rows), 2), np.uint32), points, found)
    centre = _outputs(best.outcome)
    slopes = np.zeros((len(x), len(centre)))
    for place, axis in enumerate(axes):
        probes = {points[row, axis]: _outputs(found[row]) for row in rows[place :: len(axes)]}
        slopes[axis] = _slope(x[axis], centre, probes)
    return Sensitivity(centre, slopes, np.asarray(length**sides))


def _outputs(outcome: Outcome) -> np.ndarray:
    return joined((outcome.residuals, outcome.entries), np) if outcome.residuals is not None else np.zeros(0)


def _slope(x: float, centre: np.ndarray, probes: dict[float, np.ndarray]) -> np.ndarray:
    """Return the slope between the outermost of a point and those of its probes that did not fail."""
    usable = {at: each for at, each in probes.items() if each.shape == centre.shape and np.isfinite(each).all()}
    usable[x] = centre
    low, high = min(usable), max(usable)
    return (usable[high] - usable[low]) / (high - low) if high > low else np.full_like(centre, np.nan)
