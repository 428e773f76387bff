"""One call from an objective to a result."""

import inspect
from collections.abc import Callable
from typing import Any, cast

from jax.typing import ArrayLike

from jaxswarm.api.call import Call
from jaxswarm.api.result import Result
from jaxswarm.api.solve import solve
from jaxswarm.core.keywords import unknown_keyword, with_spelling_hints
from jaxswarm.core.method import Method
from jaxswarm.formats.archive import PathLike
from jaxswarm.methods.registry import DEFAULT


@with_spelling_hints
def minimize(
    fun: Any,
    bounds: Any = None,
    *,
    method: str | Method = DEFAULT,
    seed: Any = 0,
    args: Any = (),
    has_aux: bool = False,
    runs: int | None = None,
    max_generations: int | None = None,
    max_evaluations: int | None = None,
    target: ArrayLike | None = None,
    patience: int | None = None,
    max_time: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    x0: Any = None,
    spread: Any = None,
    init_bounds: Any = None,
    constraints: Any = None,
    polish: bool | None = None,
    record: str | None = "auto",
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    shard: str = "runs",
    known: tuple[Any, ...] | None = None,
    engine: str = "auto",
) -> Result:
    """Minimise `fun(x, *args)` within `bounds`, or from `x0`. Ctrl-C returns the best so far.

    It works inside `jax.jit` and `jax.vmap`, though not with `max_time`, `callback`, `progress`, `checkpoint`,
    `known`, `keep_feasible` or `host`, which need Python. `x` carries no gradient.

    Args:
        fun: a JAX function of one point, or one that is wrapped by `host` or `noisy`.
        bounds: `(low, high)` pairs, SciPy's `Bounds`, or any pytree of `Real`, `Integer`, `Binary`, `Choice` and
            `Permutation`. `fun` receives that structure, and `result.x` has it. A limit that is infinite or None needs
            `x0` or `init_bounds`. With no bounds, every float array in `x0` is free.
        method: a name from `method_names()`, or a method object.
        seed: an integer or a JAX key.
        args: further arguments of `fun`. They are traced, so new data of the same shape does not recompile.
        has_aux: `fun` returns `(value, aux)`. `result.aux` is then that second output at `result.x`, and a constraint
            in `from_aux` can read it.
        runs: this many independent runs as one batch, spread over the cores or devices. Every field of the
            result gains a leading axis. Run i draws the same numbers however many runs there are.
        max_generations: the most generations after the first swarm.
        max_evaluations: the most evaluations; in JAX only whole batches run, unless their size varies. With neither
            budget, the method's own, and "auto" stops sooner once its restarts keep failing to gain.
        target: stop at a feasible value at least this good.
        patience: stop after this many generations without a gain.
        max_time: stop after about this many seconds, compiling included. The first batch always runs.
        callback: called with the result so far after every batch. True or `StopIteration` stops the run.
        x0: one point or several, to be evaluated in the first batch.
        spread: how far from `x0` to look first, in the variables' own units: a number, or a pytree like `x0`. It
            limits nothing.
        init_bounds: the part of `bounds` in which the rest of the first batch is drawn.
        constraints: a function `g(x, *args)` whose entries must be <= 0, an `Equal`, SciPy's `LinearConstraint`
            or `NonlinearConstraint`, or a list of these. `fun` is never called where one with `keep_feasible=True` is
            broken, and so runs from Python, as with `host`.
        polish: finish with local descents, on 5% of a large budget or up to a fifth of a small one. None does so with
            "auto" alone, where JAX can differentiate `fun`, and through `host` if there are constraints, but not
            where its own descents have the budget to do as well. Through `host` its slopes are finite differences. It
            never makes a result worse.
        record: None, "best" (the best value after each batch) or "swarm" (every point and value too). "auto"
            is "best", unless runs x batches would pass four million.
        progress: whether to show a bar. None shows one on a terminal or in a notebook, after two seconds.
        checkpoint: a file that is saved as the run goes, and resumed from if it exists.
        shard: what several devices divide among them: the "runs", or the "evaluations" of each batch, which suits
            one large swarm or a costly objective. Under `jax.distributed`, every process then makes the same call.
        known: `(xs, values)` of earlier evaluations, with `xs` as a list of points, one with a leading axis, or a
            table like `Result.to_frame`'s. The search starts from the best, and none is called again or counted. It
            makes `fun` run from Python, as `host` does. With `has_aux`, a third item may list their second outputs.
        engine: what runs the loop: "xla", or a "kernel" that holds a whole run, which refuses what it cannot take.
            "auto" takes the kernel where it is faster. The two round differently.

    >>> import jax.numpy as jnp
    >>> result = minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3)
    >>> result.x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    return cast(Result, solve(Call(**locals()), maximize=False))


def maximize(fun: Any, bounds: Any = None, **options: Any) -> Result:
    """`minimize`, for the largest value. `fun`, `target` and the result all keep your sign."""
    signature = inspect.signature(minimize)
    for name in options.keys() - signature.parameters.keys():
        raise unknown_keyword("maximize", name, tuple(signature.parameters))
    given = signature.bind(fun, bounds, **options)
    given.apply_defaults()
    return cast(Result, solve(Call(**given.arguments), maximize=True))
