"""The default method, which chooses its algorithm by the kind of problem."""

from typing import ClassVar

import numpy as np

from jaxswarm.algorithms.auto.lanes import LEAST_LANES, Lanes, changed, narrow_rows
from jaxswarm.algorithms.auto.ordering_search import OrderingSearch
from jaxswarm.algorithms.auto.relay import Relay
from jaxswarm.algorithms.gaussian.averaging import Averaging
from jaxswarm.algorithms.gaussian.ma_es import LearnedBasis
from jaxswarm.algorithms.gaussian.restarts import Restarts
from jaxswarm.algorithms.pareto.mixed_breeding import MixedBreeding
from jaxswarm.components.mutagens import AxisStep, Transfer
from jaxswarm.core.method import Method, Traits

_WIDE = 1024  # rows
_MOST_VARIABLES = 1000  # for a wide batch unasked, and for searches that keep hundreds of numbers for each variable


class Portfolio(Relay):
    """Line searches, BFGS, MA-ES, hops and differential evolution, in turn or in a wide batch side by side.

    It takes the settings of `Restarts`, and `descents` and `evolution` as in `auto`. `axis_search`, `quasi_newton` and
    `success_rate` are the further searches, and None leaves one out. Noise, permutations and several objectives
    use none of them.
    """

    _follows_constraints: ClassVar[bool] = True

    def _suited_to(self, traits: Traits) -> Method:
        if traits.several:
            return MixedBreeding(
                population=self.population or 100, initializer=self.initializer, revision=self.revision
            )
        if traits.orderings:
            return OrderingSearch(self._restarts(), traits.orderings, revision=self.revision)
        if traits.noisy:
            return Averaging(self._restarts(), revision=self.revision)
        relay, rows = changed(self, stops=np.bool_(traits.open_ended)), self.population
        if traits.dim > _MOST_VARIABLES:
            relay = changed(relay, axis_search=None, success_rate=None)
        elif rows is None and traits.wide:
            rows = _WIDE
        is_wide = rows is not None and rows >= LEAST_LANES * narrow_rows(self, traits.dim)
        return Lanes(relay, rows, revision=self.revision) if rows and is_wide else relay

    def _restarts(self) -> Restarts:
        """Return the plain restarts with these settings, which is all that noise and orderings can use."""
        motion = LearnedBasis(self.motion.learning, self.motion.active, self.motion.full_up_to)
        shares, start = (self.hops, self.near, self.large, self.small), self.initializer
        steps = (
            AxisStep(self.mutagen.decades, self.mutagen.pairs) if isinstance(self.mutagen, Transfer) else self.mutagen
        )
        return Restarts(motion, steps, *shares, reward=self.reward, population=self.population, initializer=start)
