"""One run as pure functions over an immutable state."""

from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxswarm.core import draws
from jaxswarm.core.checks import nans_allowed
from jaxswarm.core.fitness import Fitness
from jaxswarm.core.method import Method
from jaxswarm.core.pytree import PyTree, array_module, static
from jaxswarm.run import generation
from jaxswarm.run.constraints import read_constraints, violation_of
from jaxswarm.run.generation import Info, State
from jaxswarm.run.objective import as_args, fitness_at, own_constraints, violation_at
from jaxswarm.run.result import Result, result_of
from jaxswarm.run.setup import Setup, build_setup
from jaxswarm.run.stopping import Limits


class Optimizer(PyTree):
    """A method bound to a search space, for loops of your own. Its functions are pure.

    The arguments are those of `minimize`. The limits drive schedules and set `info.done`, but the loop is
    yours: a step past them is still taken and counted.

    >>> import jaxswarm as js
    >>> opt = js.Optimizer(js.qpso(20), [(-5, 5)] * 2, max_generations=50)
    >>> state = opt.init(jax.random.key(0))
    >>> for _ in range(51):
    ...     xs, state = opt.ask(state)
    ...     state, info = opt.tell(state, (xs**2).sum(axis=1))
    >>> bool(info.done), int(opt.result(state).nfev)
    (True, 1020)
    """

    _setup: Setup
    _constraints: Callable[[], Any] = static()  # behind a function, as arrays in them cannot be hashed

    def __init__(
        self,
        method: str | Method,
        bounds: Any,
        *,
        max_generations: int | None = None,
        max_evaluations: int | None = None,
        target: ArrayLike | None = None,
        patience: int | None = None,
        x0: Any = None,
        init_bounds: Any = None,
        constraints: Any = None,
        maximize: bool = False,
    ) -> None:
        limits = Limits(max_generations, max_evaluations, target, patience)
        read = read_constraints(constraints)
        setup = build_setup(method, bounds, limits, x0=x0, init_bounds=init_bounds, maximize=maximize)
        self._set(_setup=setup, _constraints=(lambda: read) if read else tuple)

    @property
    def batch_size(self) -> int:
        """The number of points in each batch. Operators make it larger than the population."""
        return self._setup.batch_size

    def init(self, key: Any, run: ArrayLike = 0) -> State:
        """The state before the first batch. `key` is a JAX key or an integer; `run` picks one of its runs."""
        with nans_allowed():
            return generation.first_state(self._setup, draws.seed_words(key), run, constrained=True)

    def ask(self, state: State) -> tuple[Any, State]:
        """The batch to evaluate next, in the structure of the bounds with a leading axis. It holds until `tell`."""
        return self._setup.space.with_objects(generation.asked(self._setup, state)[1]), state

    def tell(self, state: State, values: ArrayLike, constraints: Any = None) -> tuple[State, Info]:
        """Learn the objective's values at the batch that `ask` gave, in its order. NaN marks a failed one.

        `constraints` are the values of g, one or a row for each point, `Equal(values of h)`, or a list with
        both. They add to the optimiser's own constraints, which are computed here.
        """
        dtype = state.batch.dtype
        values = array_module(values).asarray(values, dtype)
        if values.shape != (self.batch_size,):
            raise ValueError(f"tell takes one value for each of {self.batch_size} points, not shape {values.shape}")
        violation = self._violation(state)
        if constraints is not None:
            violation = violation_of(constraints, self.batch_size).astype(dtype) + (
                0 if violation is None else violation
            )
        return self._told(state, Fitness(values, violation))

    def step(self, state: State, fun: Any, args: Any = ()) -> tuple[State, Info]:
        """Ask, evaluate `fun(x, *args)` and the constraints at each point, and tell."""
        self._setup.refuse_objects()
        rules = self._constraints() or read_constraints(own_constraints(fun))

        def evaluate(key: jax.Array, x: Any) -> Fitness:
            return fitness_at(fun, rules, draws.as_key(key), x, as_args(args))

        return self._told(state, jax.vmap(evaluate)(*generation.asked(self._setup, state)))

    def result(self, state: State) -> Result:
        """The best point so far, and the counts."""
        result = result_of(self._setup, state.tally)
        return result.replace(x=self._setup.space.with_objects(result.x))

    def _told(self, state: State, fitness: Fitness) -> tuple[State, Info]:
        """JAX's checks for NaN and infinity watch only the objective."""
        with nans_allowed():
            return generation.next_state(self._setup, state, fitness)

    def _violation(self, state: State) -> Any:
        if not self._constraints():
            return None
        self._setup.refuse_objects()
        return jax.vmap(lambda x: violation_at(self._constraints(), x, ()))(self.ask(state)[0])
