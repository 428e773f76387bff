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
    divisions = next(n for n in itertools.count(1) if math.comb(n + objectives - 1, n) >= count)
    # Stars and bars: each way to place the bars among the slots shares the divisions out among the objectives.
    slots = divisions + objectives - 1
    bars = np.array(list(itertools.combinations(range(slots), objectives - 1)))
    lattice = np.diff(bars, axis=1, prepend=-1, append=slots) - 1
    if len(lattice) > count:
        is_corner = lattice.max(axis=1) == divisions
        squared_distance = np.where(is_corner, np.inf, 2.0 * divisions**2)  # from the nearest point that is taken
        taken = np.zeros(len(lattice), bool)
        for _ in range(count):
            farthest = squared_distance.argmax()
            taken[farthest] = True
            squared_distance = np.minimum(squared_distance, np.sum((lattice - lattice[farthest]) ** 2, axis=1))
        lattice = lattice[taken]
    return lattice / divisions


@functools.lru_cache(maxsize=16)
def neighbourhoods(count: int, objectives: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of each direction's neighbours, and of its reverse neighbours.

    Its neighbours are the `size` nearest, itself first. Its reverse neighbours are those that have it among theirs,
    padded with itself.
    """
    from scipy.spatial import KDTree  # slow to import

    weights = directions(count, objectives)
    # A fixed jitter breaks the ties, which rounding would otherwise decide.
    jittered = weights + 1e-7 * np.sin(np.arange(weights.size) ** 2.0).reshape(weights.shape)
    neighbours = KDTree(jittered).query(jittered, k=range(1, size + 1))[1].astype(np.int32)
    reverse: list[list[int]] = [[] for _ in neighbours]
    for row, column in itertools.product(range(count), range(size)):
        reverse[neighbours[row, column]].append(row)
    longest = max(map(len, reverse))
    padded = [indices + [row] * (longest - len(indices)) for row, indices in enumerate(reverse)]
    return neighbours, np.array(padded, np.int32)
