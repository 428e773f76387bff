"""When runs first came within an error of the optimum, read from their curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxswarm.analysis.outcomes import optimum_tolerance
from jaxswarm.studies.store.results import Results

_RUN = ["cell", "run"]
_RUNS_AT_ONCE = 10_000


def running_times(results: Results, runs: pd.DataFrame, errors: Sequence[float]) -> np.ndarray:
    """Return the evaluations that some `outcomes` took to come within each of `errors`, as `(runs, errors)`.

    A time is infinity for never, and NaN where the optimum is unknown.
    A curve holds only some generations, so each time is rounded up to the next of them. An error that is finer
    than rounding or the floor is reached as soon as those are.
    """
    index, f_opt = pd.MultiIndex.from_frame(runs[_RUN]), runs["f_opt"].to_numpy()
    finest = np.maximum(optimum_tolerance(runs), runs["floor"].to_numpy())
    times = np.full((len(errors), len(runs)), np.inf)
    sizes = runs[runs["f_opt"].notna()].groupby("cell", sort=False).size()
    for _, cells in sizes.groupby(sizes.cumsum() // _RUNS_AT_ONCE):
        curves = results.select(cell=list(cells.index)).curves
        row = index.get_indexer(pd.MultiIndex.from_frame(curves[_RUN]))
        gap, nfev = curves["fun"].to_numpy(float) - f_opt[row], curves["nfev"].to_numpy(float)
        for first, error in zip(times, errors, strict=True):
            # A study that is still running may have gained runs, whose row is -1.
            within = (gap <= np.maximum(error, finest[row])) & (row >= 0)
            np.minimum.at(first, row[within], nfev[within])
    times[:, runs["invalid"].to_numpy(bool)] = np.inf
    times[:, np.isnan(f_opt)] = np.nan
    return times.T
