"""Points for the workers that a method leaves idle: steps on a quadratic model about the best point, and hops."""

import collections
from collections.abc import Sequence

import numpy as np

from jaxswarm.engine.setup import Setup

_MEMORY = 1000  # evaluations
_MOST_NEIGHBOURS, _MOST_VARIABLES = 120, 100  # of a model
_HOPS = 0.1  # their share, while the model has something to offer
_CANDIDATES = 64
_SLOPES = 10  # how much rather a model explains a rise by its slope than by its curvature
_REACH = 0.3  # of the way to a neighbour: the longest step
_APART = 0.5  # of its step: the least distance of a new point from any other


class Surrogate:
    """Proposes points from the evaluations so far, whoever asked for those. Lengths are in the box's widths.

    The model fits the nearest points, with the least curvature where they are too few. A step goes a part of the way
    to one of them, so steps that fail shorten the next, and there is no trust radius to keep.
    """

    def __init__(self, setup: Setup) -> None:
        space, (low, high) = setup.space, map(np.asarray, setup.limits_box)
        self._low, self._high, self._eps = low.astype(float), high.astype(float), np.finfo(low.dtype).eps
        self._unit = np.asarray(space.box.width if setup.frame is None else setup.frame.unit, float)
        self._discrete, self._modelled = space.discrete, (space.smooth | space.discrete) & (self._unit > 0)
        self._seen: collections.deque[np.ndarray] = collections.deque(maxlen=_MEMORY)

    def add(self, x: np.ndarray, value: float, violation: float) -> None:
        """Note an evaluation, with the value that is minimised."""
        self._seen.append(np.array([value, violation, *self._centred(x)]))

    def propose(self, best: np.ndarray, under_way: Sequence[np.ndarray], random: np.random.Generator) -> np.ndarray:
        """Return the coordinates of a point to try."""
        best = self._centred(best)
        if random.random() > _HOPS and 0 < self._modelled.sum() <= _MOST_VARIABLES:
            with np.errstate(all="ignore"):
                if (x := self._model_step(best, under_way, random)) is not None:
                    return x
        return self._hop(best, random)

    def _hop(self, best: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Move a few variables by a distance of any size."""
        free = np.flatnonzero(self._unit > 0)
        moved = random.choice(free, min(random.geometric(0.6), len(free)), replace=False)
        x, size = best.copy(), self._unit[moved] * 10 ** random.uniform(-2, -0.3)
        x[moved] += np.maximum(size, self._discrete[moved]) * random.standard_normal(len(moved))
        return np.clip(x, self._low, self._high)

    def _model_step(
        self, best: np.ndarray, under_way: Sequence[np.ndarray], random: np.random.Generator
    ) -> np.ndarray | None:
        own, seen = self._modelled, np.array(self._seen)
        dim, unit = int(own.sum()), self._unit[own]

        def offsets(x: np.ndarray) -> np.ndarray:
            return (x[:, own] - best[own]) / unit

        u = offsets(seen[:, 2:])
        distances = np.linalg.norm(u, axis=1)
        order = np.argsort(distances)[: min((dim + 1) * (dim + 2), _MOST_NEIGHBOURS)]
        near = order[np.isfinite(seen[order, 0]) & (distances[order] > 0)]
        if len(near) < 2 or distances[order[0]] > 0 or not np.isfinite(value := seen[order[0], 0]):
            return None
        gradient, hessian = _quadratic(u[near], seen[near, 0] - value)
        if not np.isfinite(hessian).all():
            return None
        radius = _REACH * min(distances[random.choice(near)], 1)
        x = np.tile(best, (_CANDIDATES, 1))
        x[:, own] += _steps(gradient, hessian, radius, random) * unit
        x = self._centred(np.clip(x, self._low, self._high))

        steps, others = offsets(x), np.vstack([u[order], offsets(np.reshape(under_way, (-1, len(best))))])
        gaps = np.linalg.norm(steps[:, None] - others, axis=2).min(axis=1)
        moves = (np.abs(x - best) > self._eps * np.abs(best)).any(axis=1)
        expected = steps @ gradient + np.sum(steps @ hessian * steps, axis=1) / 2
        usable = np.flatnonzero(moves & (gaps >= _APART * np.linalg.norm(steps, axis=1)))
        violations = _violations(u[order], seen[order, 1], steps)
        return x[usable[np.lexsort((expected[usable], violations[usable]))[0]]] if len(usable) else None

    def _centred(self, x: np.ndarray) -> np.ndarray:
        """Put discrete variables in the middle of their cells."""
        return np.where(self._discrete, np.minimum(np.floor(x), np.ceil(self._high) - 1) + 0.5, x)


def _quadratic(u: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian at 0 of a polynomial through 0 and these points, which come nearest first.

    It is a quadratic or a quartic, whichever better predicts each of the nearer points from the others.
    """
    scale = np.linalg.norm(u, axis=1).max()
    z = u / scale
    products, fits = z @ z.T, []
    for remainder in (np.diag(1e-5 * np.diag(products) ** 3), 0.3 * (products**3 + products**4)):
        kernel = _SLOPES * products + products**2 + remainder
        norms = np.sqrt(np.diag(kernel))
        inverse = np.linalg.inv(kernel / np.outer(norms, norms) + 1e-10 * np.eye(len(z)))
        weights = inverse @ (rises / norms)
        fits.append((np.mean(np.abs(weights / np.diag(inverse))[: len(z) // 2 + 1]), weights / norms))
    weights = min(fits, key=lambda fit: fit[0])[1]
    return _SLOPES * weights @ z / scale, 2 * (z.T * weights) @ z / scale**2


def _steps(gradient: np.ndarray, hessian: np.ndarray, radius: float, random: np.random.Generator) -> np.ndarray:
    """Return candidates: the model's best step within the radius, and others about it that follow the model's shape."""
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = gradient @ axes
    shifts = max(-curvatures[0], 0) + np.linalg.norm(gradient) / radius * np.append(np.geomspace(1, 1e-6, 40), 1e-12)
    path = -slopes / (curvatures + shifts[:, None])
    last = max(np.count_nonzero(np.linalg.norm(path, axis=1) <= radius) - 1, 0)
    noise = random.standard_normal((_CANDIDATES, len(gradient))) / np.sqrt(curvatures + shifts[last])
    noise *= np.linalg.norm(path[last]) / np.linalg.norm(noise, axis=1, keepdims=True)
    return np.nan_to_num((path[last] + np.linspace(0, 1.5, _CANDIDATES)[:, None] * noise) @ axes.T)


def _violations(u: np.ndarray, violations: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return the violations that some steps may expect, by a plane through those of the neighbours that have one."""
    broken = (violations > 0) & np.isfinite(violations)
    if broken.sum() <= u.shape[1]:
        return np.zeros(len(steps))
    weights = 1 / (np.linalg.norm(u[broken], axis=1) + np.median(np.linalg.norm(u, axis=1)) / 10)
    terms = np.column_stack([np.ones(broken.sum()), u[broken]]) * weights[:, None]
    plane = np.linalg.lstsq(terms, violations[broken] * weights)[0]
    return np.maximum(plane[0] + steps @ plane[1:], 0)
