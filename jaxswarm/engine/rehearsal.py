"""Know a user's method by its first generations, on values that no objective gave."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.core.fitness import Fitness
from jaxswarm.core.method import Method
from jaxswarm.engine import generation
from jaxswarm.engine.generation import State
from jaxswarm.engine.job import build_job
from jaxswarm.engine.rules import Limits
from jaxswarm.engine.setup import Setup
from jaxswarm.formats.fingerprint import Fingerprint, Subject
from jaxswarm.space.space import Space
from jaxswarm.space.variables import Real

_GENERATIONS = 6  # files keep what these give, so neither they nor the values may change


def method_subject(method: Method, dim: int) -> Subject | None:
    """Return a method with its fingerprint, or None if it is all built in, and so known by its revision."""
    if not (own := _users_parts(method)):
        return None
    space = Space(Real(-1, 3, dim))
    limits = Limits(_GENERATIONS, None, None, None)
    try:
        values = list(map(str, np.asarray(_rehearse(build_job(method, space, limits, savable=False).setup))))
    except Exception:  # it needs constraints, say, so its source alone must tell
        values = None
    return Subject({"method": own}, Fingerprint(values=values))


def _users_parts(node: Any) -> list[Any]:
    """List the classes and functions in a method that are not jaxswarm's."""
    if isinstance(node, list | tuple):
        return [part for item in node for part in _users_parts(item)]
    if dataclasses.is_dataclass(node):
        fields = _users_parts([getattr(node, field.name, None) for field in dataclasses.fields(node)])
        return fields if type(node).__module__.startswith("jaxswarm.") else [type(node), *fields]
    return [node] if callable(node) and not str(getattr(node, "__module__", "")).startswith("jaxswarm.") else []


@jax.jit
def _rehearse(setup: Setup) -> jax.Array:
    """Return a weighted sum of each batch. The values ignore the points, so rounding cannot change a comparison."""
    rows = jnp.arange(setup.batch_size)

    def step(state: State, turn: jax.Array) -> tuple[State, jax.Array]:
        values = ((rows % 101 * 37 + turn * 59) % 101 - 9 * turn + 60).astype(state.batch.dtype)
        state, _ = generation.tell(setup, state, Fitness(values))
        weights = (jnp.arange(state.batch.size) % 7).astype(state.batch.dtype)
        return state, jnp.sum((state.batch.ravel() + 1) * weights) + state.batch[0, 0] + 2

    first = generation.first_state(setup, np.zeros(2, np.uint32), np.int32(0), constrained=False)
    return jax.lax.scan(step, first, jnp.arange(_GENERATIONS))[1]
