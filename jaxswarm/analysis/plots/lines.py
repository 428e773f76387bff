"""A line for each variant against evaluations: the average of its runs, and their spread."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import FillBetweenPolyCollection, LineCollection
from matplotlib.ticker import EngFormatter

from jaxswarm.analysis.plots.canvas import Scale, escape_label
from jaxswarm.analysis.plots.selection import LineStyle, marked_points
from jaxswarm.analysis.significance import quantiles

SPREADS = {"median": "quartiles", "mean": "95% interval"}
"""What is drawn about each kind of average."""

_MOST_BANDS = 3  # more would hide each other
_RESAMPLES = 200


class Line(NamedTuple):
    """An average of some runs at each count of evaluations, between a lower and an upper bound."""

    nfev: np.ndarray
    levels: np.ndarray  # (3, points), with the average in the middle


def averaged(curves: pd.DataFrame, column: str, average: str) -> Line:
    """Return the median and the quartiles of a column of `Collection.curves`, or its mean with a bootstrap interval.

    A run that has ended keeps its last value. Where it has none yet, or NaN, it counts as infinity.
    """
    nfev, values = _aligned(curves, column)
    if average == "median":
        return Line(nfev, quantiles(values, [0.25, 0.5, 0.75]))
    mean = values.mean(axis=0)
    weights = np.random.default_rng(0).multinomial(len(values), np.full(len(values), 1 / len(values)), _RESAMPLES)
    low, high = np.quantile(weights / len(values) @ np.where(np.isfinite(values), values, 0), [0.025, 0.975], axis=0)
    return Line(nfev, np.where(np.isfinite(mean), [np.minimum(low, mean), mean, np.maximum(high, mean)], np.inf))


def _aligned(curves: pd.DataFrame, column: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the evaluations at which the longest run was recorded, and `(runs, points)` values by then."""
    run = pd.factorize(curves["row"])[0]
    nfev = curves["nfev"].to_numpy(np.int64)
    grid = np.unique(nfev[run == run[nfev.argmax()]])
    # Laying the runs end to end lets one search serve them all.
    stride = grid[-1] + 1
    order = np.argsort(run * stride + nfev, kind="stable")
    wanted = np.arange(run.max() + 1)[:, None]
    found = order[np.searchsorted((run * stride + nfev)[order], wanted * stride + grid, side="right") - 1]
    values = curves[column].to_numpy(float)[found]
    return grid, np.where(np.isfinite(values) & (run[found] == wanted) & (nfev[found] <= grid), values, np.inf)


def draw_lines(
    ax: Axes, lines: Mapping[str, Line], styles: Mapping[str, LineStyle], scale: Scale, average: str, bands: bool
) -> None:
    """Draw each line. With `bands`, its bounds are a band, or among many lines a bar at each of its markers."""
    for index, (label, (nfev, levels)) in enumerate(lines.items()):
        low, middle, high = np.where(np.isfinite(levels), scale.place(levels), np.nan)
        text = escape_label(label) + ("" if np.isfinite(middle).any() else f" (no valid {average})")
        marks = marked_points(nfev, index, len(lines))
        (line,) = ax.plot(nfev, middle, label=text, markevery=marks, **styles[label])
        if bands and len(lines) <= _MOST_BANDS:
            band = FillBetweenPolyCollection("x", nfev, low, high, color=line.get_color(), alpha=0.15, lw=0)
            ax.add_collection(band, autolim=False)
        elif bands:
            bars = [[(nfev[mark], low[mark]), (nfev[mark], high[mark])] for mark in marks[:-1] or marks]
            ax.add_collection(LineCollection(bars, color=line.get_color(), lw=0.7, alpha=0.8), autolim=False)
    scale.apply(ax, "y")
    ax.set_xlabel("evaluations")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))


def axis_name(name: str, average: str, bands: bool) -> str:
    """Return the label of an axis that shows an average, with or without its spread."""
    return f"{average} {name}" + f", with {SPREADS[average]}" * bands
