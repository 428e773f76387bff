"""Which coordinates are the same point to the objective, and how many points a discrete space has."""

import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxswarm.space import codings
from jaxswarm.space.fixed import Constant
from jaxswarm.space.random_keys import RandomKeys
from jaxswarm.space.space import Space

_COUNTLESS = 2**62
_TRIES = 32  # for each number of variables that a neighbour redraws


class Lattice:
    """Names each point of a space by its *cell*: bytes that are equal where the objective gets equal values.

    Attributes:
        size: the number of cells, or None if some variable is continuous. A huge one is given as 2^62.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._box = space, jax.device_get(space.box)
        self._decoded: list[tuple[int, slice]] = []  # the variables whose values are their names
        self._ceiling, counts, start = np.full(space.box.dim, np.inf), [], 0
        for place, coding in enumerate(space.codings):
            own = slice(start, start := start + math.prod(coding.shape))
            if isinstance(coding, codings.Discrete):
                self._ceiling[own] = np.broadcast_to(coding.count, coding.shape).ravel() - 1
                counts += (self._ceiling[own] + 1).tolist()
            elif isinstance(coding, codings.LogIntegers):
                self._decoded.append((place, own))
                counts += np.broadcast_to(coding.high - coding.low + 1, coding.shape).ravel().tolist()
            elif isinstance(coding, RandomKeys):
                self._decoded.append((place, own))
                counts += range(1, own.stop - own.start + 1)
            elif not isinstance(coding, Constant):
                true = space.box if space.limits is None else space.limits
                counts += np.where(np.asarray(true.width)[own] > 0, np.inf, 1).tolist()
        self.size = None if math.inf in counts else int(min(math.prod(map(float, counts)), _COUNTLESS))

    def cells(self, x: np.ndarray) -> list[bytes]:
        """Return the cells of `(n, dim)` coordinates."""
        names = np.where(self._ceiling < np.inf, np.minimum(np.floor(x), self._ceiling), x) + 0.0  # no minus zero
        if self._decoded:
            leaves = self._space.structure.flatten_up_to(self._space.decode_in_numpy(x))
            for place, own in self._decoded:
                names[:, own] = np.reshape(leaves[place], (len(x), -1))
        return [row.tobytes() for row in names]

    def unseen(
        self, near: np.ndarray, is_seen: Callable[[bytes], bool], random: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, bytes]]:
        """Yield the coordinates and the cell of points that have not been seen, beginning with those `near` one.

        The caller sees to it that a point is not yielded twice, and that some are left.
        """
        (low, high), dim = self._box, len(near)
        for turn in itertools.count():
            order = random.random((_TRIES, dim)).argsort(axis=1)
            redrawn = order < min(1 + turn // 2, dim)
            x = np.where(redrawn, random.uniform(low, high, redrawn.shape), near).astype(near.dtype)
            x = x[np.argsort(np.sum(np.abs(x - near) / np.maximum(high - low, 1), axis=1), kind="stable")]
            for row, cell in zip(x, self.cells(x), strict=True):
                if not is_seen(cell):
                    yield row, cell
            if turn > 2 * dim + 1000:  # the few that are left are very unlikely ones
                return
