"""When runs first came within an error of the optimum, read from their curves."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxswarm.studies.results import Results

_RUN = ["cell", "run"]


def running_times(results: Results, runs: pd.DataFrame, errors: Sequence[float]) -> np.ndarray:
    """`(runs, errors)` evaluations, or infinity for never. `runs` are `outcomes` of one case, whose optimum is known.

    A curve holds only some generations, so each time is rounded up to the next of them.
    """
    curves = results.select(cell=list(runs["cell"].unique())).curves
    row = pd.MultiIndex.from_frame(runs[_RUN]).get_indexer(pd.MultiIndex.from_frame(curves[_RUN]))
    gap, nfev = curves["fun"].to_numpy(float) - runs["f_opt"].iloc[0], curves["nfev"].to_numpy(float)
    times = np.full((len(errors), len(runs)), np.inf)
    for first, error in zip(times, errors, strict=True):
        within = (gap <= error) & (row >= 0)
        np.minimum.at(first, row[within], nfev[within])
    return np.where(runs["invalid"].to_numpy()[:, None], np.inf, times.T)
