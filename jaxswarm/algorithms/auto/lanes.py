"""The default method in a wide batch: many relays side by side, which share only the best point."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.auto.agenda import Kind
from jaxswarm.algorithms.auto.relay import Relay, RelayState
from jaxswarm.components.initializers import initial_points
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.pytree import static, take
from jaxswarm.core.stored_names import stored_as
from jaxswarm.types import Tree

LEAST_LANES = 8
"""A batch is shared out once it has room for this many narrow ones."""

_MOST_SCOUTS = 32


@stored_as("scouts", "broad")
class LaneStates(NamedTuple):
    """The state of `Lanes`. Each leaf has a leading axis of lanes."""

    scouts: RelayState
    broad: RelayState


class Lanes(Method):
    """Narrow lanes for descents and hops, in a quarter of the batch, and two broad lanes in the rest.

    The first narrow lane opens as a relay does. One broad lane has the large clouds, and the other the small and the
    near ones and differential evolution.

    Args:
        relay: holds the settings.
        rows: the size of the whole batch.
    """

    relay: Relay
    rows: int = static()

    polishes: ClassVar[bool] = True
    _follows_constraints: ClassVar[bool] = True
    _bulky: ClassVar[bool] = True

    @property
    def population(self) -> int:
        return self.rows

    def batch_size(self, dim: int) -> int:
        return self.rows

    def default_generations(self, dim: int, compiled: bool) -> int:
        if self.relay.population is None:  # the width is our choice, on a device where time goes by generations
            return min(300 + 50 * dim, 3000)
        return self.relay.default_generations(dim, compiled)

    def sample(self, key: jax.Array, box: Box) -> jax.Array:
        return initial_points(self.relay.initializer, key, self.rows, box)

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, LaneStates]:
        states = []
        for index, (relays, rows) in enumerate(zip(self._relays(context.box.dim), self._split(points), strict=True)):
            _, state = jax.vmap(Relay.init, (0, 0, 0, None))(relays, rows, _keys(key, index, len(rows)), context)
            kinds = jnp.where((np.arange(len(rows)) == 0) & (index == 0), Kind.SAMPLE, Kind.WAITING).astype(jnp.int32)
            states.append(state._replace(agenda=state.agenda._replace(kind=kinds, account=kinds)))
        return points, LaneStates(*states)

    def update(
        self, state: LaneStates, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, LaneStates]:
        dim, step = context.box.dim, jax.vmap(Relay.update, (0, 0, 0, 0, None))
        groups = enumerate(zip(self._relays(dim), state, self._split(batch), strict=True))
        (narrow, scouts), (wide, broad) = (
            step(relays, own, told, _keys(key, index, len(told.x)), context) for index, (relays, own, told) in groups
        )
        points = jnp.concatenate([narrow.reshape(-1, dim), wide.reshape(-1, dim)])
        if len(points) < self.rows:  # an odd row is a random point
            points = jnp.concatenate([points, context.box.from_unit(draws.uniform(key, (1, dim), points.dtype))])
        return points, LaneStates(scouts, broad)

    def _has_converged(self, state: LaneStates, context: Context) -> jax.Array:
        scouts, broad = state.scouts.agenda.votes, state.broad.agenda.votes
        votes = jax.tree.map(lambda *lanes: sum(map(jnp.sum, lanes)), scouts, broad)
        idle = [jnp.all(jax.vmap(self.relay._may_stop, (0, None))(group, context)) for group in state]
        return idle[0] & idle[1] & votes.are_enough & jnp.any(broad.agreed > 0)

    def _needs_polish(self, dim: int, evaluations: int) -> bool:
        return self.relay._needs_polish(dim, evaluations // self.rows * narrow_rows(self.relay, dim) * LEAST_LANES)

    def _scouts(self, dim: int) -> tuple[int, int]:
        """Return the number of narrow lanes, and the rows of each."""
        usual = narrow_rows(self.relay, dim)
        rows = dim + 1 if usual <= dim < self.rows // 16 else usual  # a sweep in one batch, if four such lanes fit
        return min(self.rows // 4 // rows, _MOST_SCOUTS), rows

    def _split(self, batch: Tree) -> tuple[Tree, Tree]:
        """Return the narrow and the broad lanes' rows, each with a leading axis of lanes."""
        count, rows = self._scouts(jax.tree.leaves(batch)[0].shape[1])
        first, half = count * rows, (self.rows - count * rows) // 2

        def lanes(start: int, count: int, rows: int) -> Tree:
            part = take(batch, slice(start, start + count * rows))
            return jax.tree.map(lambda leaf: leaf.reshape(count, rows, *leaf.shape[1:]), part)

        return lanes(0, count, rows), lanes(first, 2, half)

    def _relays(self, dim: int) -> tuple[Relay, Relay]:
        """Return the settings of the narrow and of the broad lanes, each with a leading axis of lanes."""
        relay, second = self.relay, np.array([0, 1], np.int32)
        scouts = _stacked(relay, self._scouts(dim)[0], large=0 * relay.large, success_rate=None)
        broad = _stacked(relay, 2, hops=0 * relay.hops, quasi_newton=None, axis_search=None)
        own = {name: second * getattr(relay, name) for name in ("small", "near")}
        broad._set(**own, large=(1 - second) * relay.large, evolution=2 * second * relay.evolution)
        return scouts, broad


def narrow_rows(relay: Relay, dim: int) -> int:
    """Return the size of a relay's batch when no population is given."""
    return changed(relay, population=None).batch_size(dim)


def changed(relay: Relay, **changes: Any) -> Relay:
    """Return a copy with other settings. They are not checked, since a lane may have no share at all."""
    copy = jax.tree.map(lambda leaf: leaf, relay)
    copy._set(**changes)
    return copy


def _stacked(relay: Relay, count: int, **changes: Any) -> Relay:
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, count), changed(relay, **changes))


def _keys(key: jax.Array, group: int, count: int) -> jax.Array:
    return jax.vmap(lambda lane: draws.fold_in(key, 2 * lane + group))(jnp.arange(count, dtype=jnp.int32))
