"""The default method on a space with permutations: iterated local search, beside MA-ES for any other variables."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.algorithms.auto.local_search import Chains
from jaxswarm.algorithms.gaussian.restarts import Kind, Restarts, RestartState
from jaxswarm.components.initializers import initial_points
from jaxswarm.components.permutation_moves import Move, Permutations
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Scored
from jaxswarm.core.method import Context, Method
from jaxswarm.core.pytree import static, take
from jaxswarm.core.stored_names import stored_as

_CHAINS, _CHAINS_BESIDE_CLOUD = 32, 16
_HOPS = 30  # what each other variable adds to the size of a neighbourhood
# Further kinds of move, for the other variables: a hop, a hop beside a move of an ordering, and the cloud's best.
_HOP, _JOINT, _ADOPTION = range(len(Move), len(Move) + 3)


@stored_as("chains", "restarts", "rival")
class OrderingState(NamedTuple):
    """The state of `OrderingSearch`. Without other variables it has only the chains."""

    chains: Chains
    restarts: RestartState | None = None
    rival: jax.Array | None = None  # (items,) the keys at which a small episode searches


class OrderingSearch(Method):
    """Chains of iterated local search over the permutations, and `Restarts` over the other variables.

    The first rows of a batch are the chains. Each is a whole point, and its moves are swaps, reversals and insertions,
    and hops in the other variables. The last rows are the cloud, which varies the others alone. It holds the best
    point's orderings, but in small episodes those of some chain, which may be better once the others suit them.

    Args:
        restarts: moves the other variables, and holds the settings.
        orderings: where each permutation's coordinates start and stop.
    """

    restarts: Restarts
    orderings: tuple[tuple[int, int], ...] = static()

    polishes: ClassVar[bool] = True
    _follows_constraints: ClassVar[bool] = True

    @property
    def population(self) -> int | None:
        return self.restarts.population

    def batch_size(self, dim: int) -> int:
        return sum(self._rows(dim))

    def default_generations(self, dim: int, compiled: bool) -> int:
        others = len(self._others(dim))
        evaluations = min(5000 * (dim - others) ** 2 + 150_000 * others, 10**6, max(10**8 // dim, 20_000))
        return max((evaluations if compiled else min(2000 * dim, 50_000)) // self.batch_size(dim), 100)

    def sample(self, key: jax.Array, box: Box) -> jax.Array:
        return initial_points(self.restarts.initializer, key, self.batch_size(box.dim), box)

    def init(self, points: jax.Array, key: jax.Array, context: Context) -> tuple[jax.Array, OrderingState]:
        permutations, others = Permutations.at(self.orderings), self._others(context.box.dim)
        count, _ = self._rows(context.box.dim)
        keys = permutations.evenly_spaced(points[:, permutations.columns])
        points = self._join(keys, points[:, others])
        chains = Chains.begin(points[:count], context.best.fitness, _ADOPTION + 1 if others.size else len(Move))
        if not others.size:
            return points, OrderingState(chains)
        _, restarts = self.restarts.init(points[count:, others], key, _restricted(context, others))
        return points, OrderingState(chains, restarts, keys[0])

    def update(
        self, state: OrderingState, batch: Scored, key: jax.Array, context: Context
    ) -> tuple[jax.Array, OrderingState]:
        permutations, others = Permutations.at(self.orderings), self._others(context.box.dim)
        count, items = len(state.chains.idle), len(permutations.columns)
        chains = state.chains.accept(take(batch, slice(count)), context.order)
        if others.size:
            chains = chains.follow_best(context)
        neighbourhood = permutations.pairs + _HOPS * len(others)
        chains = chains.advance(neighbourhood, items, draws.fold_in(key, 0), context)

        keys, bests = chains.current.x[:, permutations.columns], chains.personal_best.x[:, permutations.columns]
        guides, shapes, anywhere = draws.integers(key, (3, count), np.array([[count], [3], [2**30]]))
        kicked = chains.kicks > 0
        moves = jnp.where(chains.kinds < len(Move), jnp.where(kicked, chains.kinds % 3, chains.kinds), shapes)
        # The rows scan the pairs of positions from starts that are evenly spread.
        starts = (np.arange(count) * (permutations.pairs // 2) // count % 2**30).astype(np.int32)
        turns = jnp.where(kicked, anywhere, starts + (context.generation % 2**30).astype(jnp.int32))
        moved = permutations.move(keys, take(bests, guides), moves, turns, draws.fold_in(key, 1))
        if state.restarts is None or state.rival is None:
            return moved, OrderingState(chains)

        inner = _restricted(context, others)
        told = Scored(batch.x[count:, others], take(batch.fitness, slice(count, None)))
        cloud, restarts = self.restarts.update(state.restarts, told, draws.fold_in(key, 2), inner)
        rival = jnp.where(restarts.episode.age == 0, take(bests, guides[0]), state.rival)
        explores = (restarts.kind == Kind.SMALL) & (restarts.episode.age <= context.generation)  # but not the first
        frozen = jnp.where(explores, rival, context.best.x[permutations.columns])

        hops, _ = self.restarts.mutagen.mutate(restarts.mutagen, inner.best.x, count, draws.fold_in(key, 3), inner)
        kinds, values = chains.kinds[:, None], chains.current.x[:, others]
        values = jnp.where((kinds == _HOP) | (kinds == _JOINT), values + (hops - inner.best.x[None]), values)
        adopted = jnp.where(shapes[:, None] == 0, restarts.episode.best.x[None], inner.best.x[None])
        values = jnp.where(kinds == _ADOPTION, adopted, values)
        keys = jnp.where((kinds == _HOP) | (kinds == _ADOPTION), keys, moved)
        keys = jnp.concatenate([keys, jnp.broadcast_to(frozen[None], (len(cloud), items))])
        return self._join(keys, jnp.concatenate([values, cloud])), OrderingState(chains, restarts, rival)

    def _others(self, dim: int) -> np.ndarray:
        """Return the coordinates that belong to no permutation."""
        return np.setdiff1d(np.arange(dim), Permutations.at(self.orderings).columns)

    def _rows(self, dim: int) -> tuple[int, int]:
        """Return the numbers of rows for the chains and for the cloud."""
        others = len(self._others(dim))
        if not others:
            return self.population or _CHAINS, 0
        if self.population is None:
            return _CHAINS_BESIDE_CLOUD, self.restarts.batch_size(others)
        cloud = max(self.population // 3, 2)
        return self.population - cloud, cloud

    def _join(self, keys: jax.Array, values: jax.Array) -> jax.Array:
        """Return whole points, from the permutations' keys and the other variables' coordinates."""
        joined = jnp.concatenate([keys, values], axis=1)
        columns = np.concatenate([Permutations.at(self.orderings).columns, self._others(joined.shape[1])])
        return joined[:, np.argsort(columns)]


def _restricted(context: Context, columns: np.ndarray) -> Context:
    """Return the run as a method sees it that moves only these coordinates."""
    wide = context.box, context.best.x, context.discrete, context.frame
    box, x, discrete, frame = jax.tree.map(lambda leaf: leaf if isinstance(leaf, bool) else leaf[columns], wide)
    return context._replace(box=box, best=context.best._replace(x=x), discrete=discrete, frame=frame)
