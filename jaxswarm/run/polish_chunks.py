"""The polish of a batch of runs in compiled chunks, between which Ctrl-C and a time limit can stop it."""

import functools
from typing import Any

import jax
import numpy as np

from jaxswarm.backend.platform import QUICK_COMPILE
from jaxswarm.core.pytree import select
from jaxswarm.run import polish
from jaxswarm.run.objective import Objective
from jaxswarm.run.polish import Polish
from jaxswarm.run.setup import Setup
from jaxswarm.run.stopping import Tally


@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, None))
def _chunk(
    setup: Setup, objective: Objective, budget: Any, tally: Tally, key: jax.Array, before: Polish, until: Any
) -> tuple[Polish, Tally]:
    # It begins here, from zeros, because a program of its own for that would be one more to compile.
    before = select(before.used == 0, polish.begun(tally), before)
    after = polish.advanced(setup, objective, budget, tally, key, before, until)
    return after, polish.counted(setup, tally, after)


_begun = jax.jit(jax.vmap(polish.begun))
_compiled = jax.jit(_chunk)
_compiled_quickly = jax.jit(_chunk, compiler_options=QUICK_COMPILE)


class PolishChunks:
    """It compiles as it is built, for tallies like these. The outcome does not depend on the chunks' lengths."""

    def __init__(self, setup: Setup, objective: Objective, budget: Any, like: Tally, keys: Any, light: bool) -> None:
        self._shared, self._keys = jax.device_put((setup, objective, budget)), keys
        self._function = _compiled_quickly if light else _compiled
        self._polish = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), _begun.eval_shape(like))
        self._function(*self._shared, like, keys, self._polish, like.nfev.dtype.type(0))

    def advance(self, searched: Tally, steps: int) -> tuple[Tally, np.ndarray]:
        """Take up to `steps` more evaluations in every run. Returns the tallies and the numbers of gradients."""
        counter = searched.nfev.dtype
        until = counter.type(min(int(np.asarray(self._polish.used).max()) + steps, np.iinfo(counter).max))
        self._polish, tallies = self._function(*self._shared, searched, self._keys, self._polish, until)
        return jax.device_get((tallies, self._polish.used))
