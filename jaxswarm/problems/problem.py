"""The base class of the built-in problems."""

from collections.abc import Callable

import jax

from jaxswarm.core.pytree import PyTree


class Problem(PyTree):
    """An objective that knows its own constraints, which `minimize` applies unless it is given others."""

    @property
    def constraints(self) -> Callable[[jax.Array], jax.Array] | None:
        return None
