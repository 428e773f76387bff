"""Directions in the space of several objectives, which divide a problem into subproblems of one objective each."""

import functools
import itertools
import math

import numpy as np


@functools.lru_cache(maxsize=16)
def directions(count: int, objectives: int) -> np.ndarray:
    """Return `(count, objectives)` weights that are spread over the unit simplex.

    They come from the coarsest lattice of Das and Dennis that has enough. The corners are taken first, and then always
    the point that is farthest from those taken.
    """
    steps = next(steps for steps in itertools.count(1) if math.comb(steps + objectives - 1, steps) >= count)
    bars = np.array(list(itertools.combinations(range(steps + objectives - 1), objectives - 1)))
    lattice = np.diff(bars, axis=1, prepend=-1, append=steps + objectives - 1) - 1
    if len(lattice) > count:
        distance, taken = np.where(lattice.max(axis=1) == steps, np.inf, 2.0 * steps**2), np.zeros(len(lattice), bool)
        for _ in range(count):
            taken[row := distance.argmax()] = True
            distance = np.minimum(distance, np.sum((lattice - lattice[row]) ** 2, axis=1))
        lattice = lattice[taken]
    return lattice / steps


@functools.lru_cache(maxsize=16)
def neighbourhoods(count: int, objectives: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each direction's `size` nearest, itself first, and those that have it among theirs, padded with itself."""
    from scipy.spatial import KDTree  # slow to import

    weights = directions(count, objectives)
    untied = weights + 1e-7 * np.sin(np.arange(weights.size) ** 2.0).reshape(weights.shape)  # or rounding would choose
    near = KDTree(untied).query(untied, k=range(1, size + 1))[1].astype(np.int32)
    givers = [list[int]() for _ in near]
    for row, column in itertools.product(range(count), range(size)):
        givers[near[row, column]].append(row)
    most = max(map(len, givers))
    return near, np.array([own + [row] * (most - len(own)) for row, own in enumerate(givers)], np.int32)
