"""What differs among the runs of one batch, as it does in a study."""

from typing import NamedTuple

from jaxswarm.core.box import Box
from jaxswarm.core.method import Method
from jaxswarm.engine.setup import Setup
from jaxswarm.space.coordinates import Coordinates
from jaxswarm.space.space import Space
from jaxswarm.types import Array, Tree


class PerRun(NamedTuple):
    """The runs' own methods and problems, with an axis of runs on every leaf. None is the one that all share."""

    method: Method | None = None
    problem: tuple[Space, Box, Array, Tree] | None = None  # a space, its start box, its target and its evaluator

    def setup(self, shared: Setup) -> Setup:
        """Return one run's setup."""
        setup = shared if self.method is None else shared.replace(method=self.method)
        if self.problem is None:
            return setup
        space, start, target, _ = self.problem
        return setup.replace(space=space, start=start, limits=setup.limits._replace(target=target))

    def evaluator(self, shared: Tree) -> Tree:
        """Return one run's evaluator."""
        return shared if self.problem is None else self.problem[-1] or shared

    def without_objectives(self) -> "PerRun":
        """Return what a program needs that neither decodes points nor evaluates them."""
        if self.problem is None:
            return self
        space, start, target, _ = self.problem
        return PerRun(self.method, (Coordinates(space), start, target, None))


SHARED = PerRun()
