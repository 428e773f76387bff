"""Iterated racing: draw settings, run them all on the same problems and seeds, drop the losers, and draw near the rest.

It follows Lopez-Ibanez, Dubois-Lacoste, Perez Caceres, Birattari and Stuetzle, "The irace package: Iterated racing for
automatic algorithm configuration". Here a race has a few large rounds, so that each is one batch, and new settings
follow the covariance of the best, since good settings often lie along a ridge.

A *block* is one seed on one problem. Settings are always compared on the same blocks.
"""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import special

from jaxswarm.studies.definition.setting_spaces import SettingSpace
from jaxswarm.studies.definition.variants import Variant

_ALPHA = 0.05  # of the test that drops a setting
_ROUND_SHARES = (0.45, 0.35, 0.5, 1.0)  # of what is left of a race's runs
_LEAST_BLOCKS = 4  # of a first round
_MOST_BLOCKS = 8  # likewise
_LEAST_ENTRANTS = 12  # for which it is worth holding another race
_ELITES = 3  # that go on to the next race
_PARENT_SHARE = 0.25  # of a race's entrants
_STEP = 0.7  # about a parent, in standard deviations of the parents
_LEAST_DEVIATION = 0.03  # of the parents, along an axis of the unit cube
_RENEWAL = 0.3  # the chance that a choice is drawn afresh
_ATTEMPTS = 20  # for each new setting, since the method may refuse one, or it may be a repeat


class Judge(Protocol):
    """Runs settings on blocks, which are numbered from 0 and take the problems in turn."""

    @property
    def problems(self) -> int:
        """How many there are."""

    def run(self, variants: list[Variant], blocks: range) -> None:
        """Make the runs of some variants on some blocks, as one batch."""

    def scores(self, variants: list[Variant], blocks: range) -> np.ndarray:
        """Return each run's rank among all so far on its problem, from 0 for the best to 1, as (variants, blocks)."""


@dataclasses.dataclass(eq=False)
class Entrant:
    """A setting in one race, and how it has fared."""

    point: np.ndarray  # of the unit cube
    variant: Variant
    race: int = 0
    first_blocks: range = range(0)  # on which all of its race ran
    blocks: range = range(0)  # on which it has run
    score: float = math.nan  # its mean on those


def iterated_race(space: SettingSpace, judge: Judge, runs: int, seed: int) -> list[list[Entrant]]:
    """Spend up to `runs` runs. Return each race's entrants from the best, so that the last race's first has won."""
    rng = np.random.default_rng(seed)
    depth = _first_depth(judge.problems)
    most_races = int(runs * _ROUND_SHARES[0] / (depth * _LEAST_ENTRANTS))
    count = max(min(2 + int(math.log2(len(space.dimensions) + 1)), most_races), 1)
    defaults = [Entrant(*found) for found in [space.default()] if found]
    races: list[list[Entrant]] = []
    block = 0
    for race in range(count):
        budget = runs // (count - race)
        size = max(int(budget * _ROUND_SHARES[0] / depth), 2)
        is_last = race == count - 1
        if races:
            kept = [*races[-1][:_ELITES], *defaults * is_last]
            points = _near_the_best(races[-1], space, rng)
        else:
            kept = defaults
            points = _spread_out(size, len(space.dimensions), rng)
        entrants = _entrants(kept, points, space, size, race)
        races.append(_race(entrants, judge, block, budget, 1 if is_last else _ELITES))
        runs -= sum(len(entrant.blocks) for entrant in entrants)
        block = races[-1][0].blocks.stop
    return races


def _first_depth(problems: int) -> int:
    """Return the blocks of a first round. If the problems are few, each has as many."""
    return problems * math.ceil(_LEAST_BLOCKS / problems) if problems <= _MOST_BLOCKS else _MOST_BLOCKS


def _race(entrants: list[Entrant], judge: Judge, start: int, budget: int, winners: int) -> list[Entrant]:
    """Run rounds until only `winners` are left or the budget is spent. Return all the entrants, from the best."""
    alive = entrants
    dropped: list[Entrant] = []
    blocks = range(start, start)
    for share in _ROUND_SHARES:
        count = int(share * budget) // len(alive)
        count -= count % judge.problems if count > judge.problems else 0
        if not blocks:
            count = max(count, 1)
        elif not count:
            continue
        variants = [entrant.variant for entrant in alive]
        judge.run(variants, range(blocks.stop, blocks.stop + count))
        budget -= count * len(alive)
        blocks = range(start, blocks.stop + count)
        scores = judge.scores(variants, blocks)
        for entrant, own in zip(alive, scores, strict=True):
            entrant.first_blocks = entrant.first_blocks or blocks
            entrant.blocks = blocks
            entrant.score = float(own.mean())

        order = np.argsort(scores.mean(axis=1), kind="stable")
        stays = ~is_beaten(scores[order])
        stays[:winners] = True
        stays &= np.cumsum(stays) <= max(math.ceil(len(alive) / 2), winners + 1)
        dropped = [alive[index] for index in order[~stays]] + dropped
        alive = [alive[index] for index in order[stays]]
        if len(alive) <= winners:
            break
    return alive + dropped


def is_beaten(scores: np.ndarray) -> np.ndarray:
    """Tell which rows of scores a one-sided paired t-test finds worse than the first."""
    differences = scores - scores[:1]
    blocks = scores.shape[1]
    if blocks < 2:
        return np.zeros(len(scores), bool)
    error = differences.std(axis=1, ddof=1) / math.sqrt(blocks)
    return differences.mean(axis=1) > special.stdtrit(blocks - 1, 1 - _ALPHA) * error


def _entrants(
    kept: list[Entrant], points: Iterator[np.ndarray], space: SettingSpace, size: int, race: int
) -> list[Entrant]:
    """Return up to `size` distinct settings: those `kept`, and then those at `points` that the method takes."""
    found = {each.variant.identity.text: Entrant(each.point, each.variant, race) for each in kept}
    for _ in range(_ATTEMPTS * size):
        if len(found) >= size:
            break
        point = next(points)
        with contextlib.suppress(ValueError):
            variant = space.variant(point)
            found.setdefault(variant.identity.text, Entrant(point, variant, race))
    if not found:
        raise ValueError(f"{space.base.label} refuses nearly every setting in its space. Narrow the ranges")
    return list(found.values())


def _spread_out(size: int, dim: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the points of one Latin hypercube after another."""
    while True:
        strata = rng.permuted(np.tile(np.arange(size)[:, None], (1, dim)), axis=0)
        yield from (strata + rng.random((size, dim))) / size


def _near_the_best(ranked: list[Entrant], space: SettingSpace, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Yield the centre of a race's best points, and then points about each of those, more often about the better."""
    count = min(max(round(_PARENT_SHARE * len(ranked)), _ELITES), len(ranked))
    parents = np.array([entrant.point for entrant in ranked[:count]])
    weights = np.log(count + 1) - np.log(np.arange(1, count + 1))
    weights /= weights.sum()
    is_ordered = np.array([each.axis.is_ordered for each in space.dimensions])
    centre = weights @ parents
    yield np.where(is_ordered, centre, parents[0])

    offsets = np.sqrt(weights)[:, None] * (parents - centre)
    while True:
        parent = parents[rng.choice(count, p=weights)]
        step = _STEP * rng.standard_normal(count) @ offsets + _LEAST_DEVIATION * rng.standard_normal(len(centre))
        moved = 1 - np.abs(1 - np.abs(parent + step) % 2)  # mirrored at the walls
        chosen = np.where(rng.random(len(centre)) < _RENEWAL, rng.random(len(centre)), parent)
        yield np.where(is_ordered, moved, chosen)
