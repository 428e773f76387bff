"""Call the user's functions, and stage them for a compiled loop."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxswarm.backend.staging import Staged, stage
from jaxswarm.core import draws
from jaxswarm.core.fitness import Fitness
from jaxswarm.core.pytree import PyTree, static, take
from jaxswarm.problems.problem import Problem
from jaxswarm.run.constraints import Constraint
from jaxswarm.run.diagnosis import check_cast, check_indices, explained


@dataclasses.dataclass(frozen=True)
class Noisy:
    fun: Callable[..., Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Host:
    fun: Callable[..., Any]
    executor: Any = None
    vectorized: bool = False
    noisy: bool = False

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args)


def noisy(fun: Callable[..., Any]) -> Any:
    """Mark an objective as `fun(key, x, *args)`, so that every evaluation gets a fresh JAX key.

    The result's `fun` is then the luckiest value seen, and flatters `x`. With `host`, in either order, the key is
    two uint32 words, which both `jax.random` and `np.random.default_rng` take.
    """
    return dataclasses.replace(fun, noisy=True) if isinstance(fun, Host) else Noisy(_checked(fun))


def host(fun: Any, executor: Any = None, vectorized: bool = False) -> Any:
    """Mark an objective, or a constraint, that runs outside JAX. It gets NumPy values, with floats as float64.

    If it raises, the error reaches you with the best so far as `error.result`.

    Args:
        executor: a `concurrent.futures.Executor`, on which a batch's points are evaluated side by side.
        vectorized: `fun` takes a whole batch, `(n, dim)`, and returns `(n,)`.

    >>> import math
    >>> import jaxswarm as js
    >>> result = js.minimize(js.host(lambda x: math.cos(x[0])), [(0, 6)], max_evaluations=1000)
    >>> round(float(result.x[0]), 2)
    3.14
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if isinstance(fun, Noisy):
        return Host(fun.fun, executor, vectorized, noisy=True)
    return Host(_checked(fun), executor, vectorized)


def is_noisy(fun: Any) -> bool:
    return isinstance(fun, Noisy) or (isinstance(fun, Host) and fun.noisy)


def runs_on_host(fun: Any, constraints: tuple[Constraint, ...]) -> bool:
    return any(isinstance(each, Host) for each in (fun, *(constraint.function for constraint in constraints)))


def own_constraints(fun: Any) -> Any:
    inner = fun.fun if isinstance(fun, Host) else fun
    return inner.constraints if isinstance(inner, Problem) else None


def _checked(fun: Any) -> Any:
    if not callable(fun):
        raise TypeError(f"the objective must be a function fun(x, *args), not {fun!r}")
    return fun


def as_args(args: Any) -> tuple[Any, ...]:
    """As in SciPy, anything but a tuple is one argument."""
    return args if isinstance(args, tuple) else (args,)


def fitness_at(fun: Any, constraints: tuple[Constraint, ...], key: Any, x: Any, args: tuple[Any, ...]) -> Fitness:
    """The objective and the violation at one point, as JAX scalars in the working precision."""
    if runs_on_host(fun, constraints):
        raise TypeError("js.host cannot run inside jit, vmap or step. Call minimize plainly, or use ask and tell")
    with explained("the objective", args):
        value = fun.fun(key, x, *args) if isinstance(fun, Noisy) else _checked(fun)(x, *args)
    return Fitness(jnp.asarray(one_number(value)).astype(float).reshape(()), violation_at(constraints, x, args))


def violation_at(constraints: tuple[Constraint, ...], x: Any, args: tuple[Any, ...]) -> Any:
    if any(isinstance(constraint.function, Host) for constraint in constraints):
        raise TypeError("an Optimizer cannot call js.host constraints. Compute them, and pass their values to tell")
    with explained("a constraint", args):
        values = [c.function(x, *args * c.takes_args) for c in constraints]
    excesses = [c.excess(v, jnp).sum() for c, v in zip(constraints, values, strict=True)]
    return sum(excesses) if constraints else None


def one_number(value: Any) -> Any:
    if not (hasattr(value, "dtype") or isinstance(value, float | int)):
        raise TypeError(f"the objective must return one number, not {type(value).__name__}")
    if np.size(value) != 1 or np.iscomplexobj(value):
        raise ValueError(
            f"the objective must return one real number for one point, not {value.dtype} of shape "
            f"{np.shape(value)}. Reduce it to a scalar, with a sum for example"
        )
    return value


class Objective(PyTree):
    """The user's functions with their arguments, as a pytree: new numbers in either need no new compile."""

    staged: Staged
    numbers: list[Any]
    mesh: Mesh | None = static(default=None)  # the devices that share each batch's evaluations

    def __call__(self, key: jax.Array, x: Any) -> Fitness:
        return self.staged(key, x, jax.lax.stop_gradient(self.numbers))

    def over(self, devices: list[Any]) -> "Objective":
        """The same, with each batch's evaluations shared among these devices."""
        return self.replace(mesh=Mesh(devices, ("points",))) if len(devices) > 1 else self

    def on_batch(self, keys: jax.Array, points: Any) -> Fitness:
        if self.mesh is None:
            return jax.vmap(self)(keys, points)
        count, share = len(keys), -(-len(keys) // self.mesh.size)

        def own_share(objective: Objective, batch: Any) -> Fitness:
            # Copies of the last point fill up the last shares.
            rows = jnp.minimum(jax.lax.axis_index("points") * share + jnp.arange(share), count - 1)
            fitness = jax.vmap(objective)(*take(batch, rows))
            return take(jax.lax.all_gather(fitness, "points", tiled=True), slice(count))

        whole = PartitionSpec()
        shared = jax.shard_map(own_share, mesh=self.mesh, in_specs=whole, out_specs=whole, check_vma=False)
        return shared(self, (keys, points))


def stage_objective(fun: Any, constraints: tuple[Constraint, ...], args: tuple[Any, ...], like: Any) -> Objective:
    """Trace for a point like `like`. Parts of `args` that are not numeric are held fixed."""
    leaves, structure = jax.tree.flatten(args)
    numeric = [index for index, leaf in enumerate(leaves) if is_numeric(leaf)]

    def call(key: jax.Array, x: Any, numbers: list[Any]) -> Fitness:
        traced = dict(zip(numeric, numbers, strict=True))
        args = jax.tree.unflatten(structure, [traced.get(index, leaf) for index, leaf in enumerate(leaves)])
        return fitness_at(fun, constraints, draws.as_key(key), x, args)

    numbers = [leaves[index] for index in numeric]
    staged = stage(call, jax.ShapeDtypeStruct((2,), np.uint32), like, numbers)
    check_indices(staged.program.jaxpr, set(staged.program.jaxpr.invars[len(staged.constants) :]))
    paths = [path for path, _ in jax.tree.leaves_with_path(args)]
    for place, index in enumerate(numeric, -len(numeric)):
        check_cast(f"args{jax.tree_util.keystr(paths[index])}", leaves[index], functools.partial(staged.reads, place))
    return Objective(staged, numbers)


def is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex)
