"""The gradient finish: its share of the budget, and its loop, whole or in chunks.

Each turn of the loop is exactly one evaluation, so that the count holds. A turn is one of `lbfgs.py`, or under
constraints, where the method allows it, one of `sqp_restarts.py`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend import linking
from jaxswarm.backend.platform import brief_options, quick_options
from jaxswarm.backend.programs import Programs
from jaxswarm.core import draws
from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Scored
from jaxswarm.core.pytree import array_module, select
from jaxswarm.engine.compiled.loop import Looped
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.stopping import Status, Tally
from jaxswarm.local import lbfgs, sqp_restarts
from jaxswarm.objective.evaluator import CompiledEvaluator, Evaluator
from jaxswarm.objective.linked import LinkedEvaluator, Slopes
from jaxswarm.objective.slopes import has_jacobian, slopes_of
from jaxswarm.types import Array

_SHARE = 0.05  # of the budget
_ENOUGH = 200  # evaluations for one descent, which a small budget gives up to a fifth for
_FEWEST_STEPS = 4  # by finite differences, for which it is worth cutting the search short
_LOOPED = 10  # times less budget is ample for an objective with loops, whose gradient is slow to compile
_MOST_LINKED = 8192  # evaluations, beyond which their calls through Python take longer than a compile
_FINISHED = np.array([Status.MAX_GENERATIONS, Status.MAX_EVALUATIONS, Status.PATIENCE, Status.CONVERGED], np.int32)


class Polish(NamedTuple):
    """One run's polish, part of the way."""

    descent: lbfgs.Descent | sqp_restarts.Descents
    best: Scored
    used: jax.Array  # evaluations, each with a gradient
    done: jax.Array


def plan_polish(asked: bool | None, setup: Setup, evaluator: Evaluator | None) -> tuple[Setup, Array | None]:
    """Return the setup with a polish's share held back from its budget, and the whole budget: None for no polish."""
    if asked is False or not (asked or setup.method.polishes):
        return setup, None
    if slides := _way_to_slide(setup, evaluator):
        setup = setup.replace(slides=slides)
    elif not (asked or _gains(setup, evaluator)):
        return setup, None
    elif obstacle := _obstacle(setup, evaluator):
        if asked:
            raise TypeError(f"polish=True needs a gradient, but {obstacle}")
        return setup, None
    budget = setup.limits.max_evaluations
    if budget is None:
        counter = np.iinfo(jnp.result_type(int))
        whole = counter.max
        if setup.slides == "differences":  # calls outside JAX may be costly, so a limit on generations holds them too
            whole = min(whole, (setup.limits.most_evaluations(setup.sizes) or 0) * 5 // 4)
        return setup, np.asarray(whole, counter.dtype)
    xp = array_module(budget)
    held = xp.maximum(budget // round(1 / _SHARE), xp.minimum(_enough(setup), budget // 5))
    search = xp.asarray(xp.maximum(budget - held, xp.minimum(setup.batch_size, budget)), budget.dtype)
    return setup.replace(limits=setup.limits._replace(max_evaluations=search)), budget


def allowance(setup: Setup, spent: Any, budget: Any) -> Any:
    """Return the evaluations that a polish may take after a search that took `spent`."""
    xp = array_module((spent, budget))
    return xp.minimum(budget - spent, xp.maximum(spent // round(1 / _SHARE - 1), _enough(setup)))


def _enough(setup: Setup) -> int:
    """Return the evaluations that a polish gets however short the search was, if the budget has them."""
    n = int(setup.space.smooth.sum())
    return {None: _ENOUGH, "gradients": 2000 + 10 * n, "differences": 100 * (n + 1)}[setup.slides]


def _way_to_slide(setup: Setup, evaluator: Evaluator | None) -> str | None:
    """Return where the slopes come from by which the polish follows constraints, or None if it does not."""
    if evaluator is None or evaluator.noisy or not (setup.method._follows_constraints and evaluator.constrained):
        return None
    n = int(setup.space.smooth.sum())
    if isinstance(evaluator, CompiledEvaluator):
        fits = sqp_restarts.fits(n, cast(Box, evaluator.limits).dim)
        return "gradients" if fits and has_jacobian(setup.space, evaluator, setup.maximize) else None
    affordable = (setup.limits.most_evaluations(setup.sizes) or 0) // 5 >= _FEWEST_STEPS * (n + 1)
    return "differences" if sqp_restarts.fits(n, 1) and affordable else None


def _gains(setup: Setup, evaluator: Evaluator | None) -> bool:
    """Tell whether a polish that nobody asked for is worth compiling."""
    evaluations = setup.limits.most_evaluations(setup.sizes)
    if evaluations is None or evaluator is None or evaluator.constrained:
        return True
    looped = isinstance(evaluator, CompiledEvaluator) and evaluator.work == np.inf
    return setup.method._needs_polish(setup.space.box.dim, evaluations * (_LOOPED if looped else 1))


def _obstacle(setup: Setup, evaluator: Evaluator | None) -> str | None:
    """Return why there is no gradient, or None if there is one."""
    if not isinstance(evaluator, CompiledEvaluator) or evaluator.noisy:
        return "the objective is noisy or runs outside JAX"
    if not setup.space.has_reals:
        return "every variable is discrete"
    try:
        slopes_of(setup.space, evaluator, setup.maximize, False).eval_shape(setup.space, evaluator, setup.space.box.low)
    except (ValueError, TypeError, NotImplementedError) as error:
        return f"JAX cannot differentiate the objective: {error}"
    return None


@jax.jit
def polish_whole(
    setup: Setup, evaluator: CompiledEvaluator, budget: Array, tallies: Tally, keys: Array
) -> tuple[Tally, jax.Array]:
    """Polish a batch of runs in one traceable loop. Return their tallies and their numbers of gradients."""

    def one(tally: Tally, key: Array) -> tuple[Tally, jax.Array]:
        polish = _advance(setup, evaluator, budget, tally, key, _begin(setup, evaluator.limits, tally))
        return tally_after(setup, tally, polish.best, polish.used, polish.done), polish.used

    return jax.vmap(one)(tallies, keys)


class ChunkedPolish:
    """Runs the polish of a batch of runs in chunks, whose lengths change nothing. The constructor compiles it.

    Args:
        like: tallies of the shapes that it will get.
        quickly: whether a quick compile matters more than fast kernels.
        linked: whether a brief polish calls the objective through `linking`, so that one program serves all.
    """

    def __init__(
        self,
        setup: Setup,
        evaluator: CompiledEvaluator,
        budget: Array,
        like: Tally,
        keys: Array,
        quickly: bool,
        linked: bool = False,
    ) -> None:
        setup, self._keys = setup.after_search().with_every_limit(), keys
        self._fused = jax.device_put((setup, evaluator, budget))
        self._options = quick_options() if quickly or setup.slides else {}  # SQP's time is in library kernels
        shapes = _begin_all.eval_shape(setup, evaluator.limits, like)
        self._polish = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        self._longest = functools.partial(allowance, setup, budget=budget)
        self._linked = self._link(like) if linked else None
        if self._linked is None:
            self._chunk(like, like.nfev.dtype.type(0))

    def advance(self, searched: Tally, steps: int) -> tuple[Tally, np.ndarray]:
        """Take up to `steps` more evaluations in every run. Return the tallies and the numbers of gradients."""
        counter = searched.nfev.dtype
        until = counter.type(min(int(np.asarray(self._polish.used).max()) + steps, np.iinfo(counter).max))
        # Back to NumPy, as it began: arrays that are committed to a device would compile the chunk a second time.
        self._polish, tallies = jax.device_get(self._chunk(searched, until))
        return tallies, self._polish.used

    def _chunk(self, searched: Tally, until: Any) -> tuple[Polish, Tally]:
        inputs = searched, self._keys, self._polish, until
        if self._linked and self._longest(searched.nfev).max() <= _MOST_LINKED:
            return self._linked(*inputs)
        return _CHUNKS.of(self._fused, self._options)(*self._fused, *inputs)

    def _link(self, like: Tally) -> Callable[..., tuple[Polish, Tally]]:
        setup, evaluator, budget = self._fused
        slopes = Slopes((setup.space, evaluator), len(self._keys), setup.maximize, bool(setup.slides))
        shared = setup.in_coordinates(), slopes.stand_in, budget
        jitted = _CHUNKS.of(shared, brief_options(sum(leaf.size for leaf in jax.tree.leaves(self._polish))))
        program = jitted.lower(*shared, like, self._keys, self._polish, like.nfev.dtype.type(0)).compile()
        return functools.partial(linking.run, program, slopes, *shared)

    def salvage(self) -> tuple[Tally, np.ndarray] | None:
        """Return what `advance` would have, if it raised part of the way. A compiled chunk leaves nothing."""
        return None


@functools.partial(jax.vmap, in_axes=(None, None, None, 0, 0, 0, None))
def _advance_all(
    setup: Setup, evaluator: Looped, budget: Array, tally: Tally, key: Array, before: Polish, until: Array
) -> tuple[Polish, Tally]:
    # It begins here, from zeros, because a program of its own for that would be one more to compile.
    before = select(before.used == 0, _begin(setup, evaluator.limits, tally), before)
    after = _advance(setup, evaluator, budget, tally, key, before, until)
    return after, tally_after(setup, tally, after.best, after.used, after.done)


_CHUNKS = Programs(_advance_all)


def tally_after(setup: Setup, tally: Tally, best: Scored, used: Array, done: Array) -> Tally:
    """Add a polish so far to the search's tally. The run is still running until that is done."""
    status = jnp.where(done, tally.status, np.int32(Status.RUNNING))
    status = jnp.where(setup.limits.meets_target(best.fitness), np.int32(Status.TARGET), status)
    variation = jnp.maximum(tally.variation, (best.fitness.value != tally.best.fitness.value).astype(jnp.int32))
    return tally._replace(best=best, nfev=tally.nfev + used, status=status, variation=variation)


def _begin(setup: Setup, limits: Box | None, tally: Tally) -> Polish:
    """Return a polish before its first evaluation."""
    descent: lbfgs.Descent | sqp_restarts.Descents
    if setup.slides:
        descent = sqp_restarts.begin(setup.space, tally.best, cast(Box, limits).dim)
    else:
        descent = lbfgs.begin(tally.best)
    return Polish(descent, tally.best, jnp.zeros_like(tally.nfev), ~is_due(tally))


def is_due(tally: Tally) -> jax.Array:
    """Tell whether a run's search has ended in a way that calls for a polish."""
    xp = array_module(tally)
    return xp.isin(tally.status, _FINISHED) & xp.isfinite(tally.best.fitness.value)


_begin_all = jax.jit(jax.vmap(_begin, (None, None, 0)))


def _advance(
    setup: Setup,
    evaluator: Looped,
    budget: Array,
    tally: Tally,
    key: Array,
    polish: Polish,
    until: Array | None = None,
) -> Polish:
    """Go on with one run's polish, until it is done or has used `until` evaluations."""
    setup, key = jax.lax.stop_gradient(setup), draws.fold_in(key, -1)
    allowed = allowance(setup, tally.nfev, budget)
    scale = scale_of(setup, tally)

    def slopes(x: jax.Array) -> Any:
        if isinstance(evaluator, LinkedEvaluator):
            return evaluator.slopes(x)
        return slopes_of(setup.space, evaluator, setup.maximize, bool(setup.slides))(setup.space, evaluator, x)

    def turn(polish: Polish) -> Polish:
        descent, best, used, _ = polish
        if isinstance(descent, lbfgs.Descent):
            descent, best, ended = lbfgs.turn(setup, slopes, scale, descent, best, key, used)
        else:
            limits = cast(Box, evaluator.limits)
            descent, best, ended = sqp_restarts.turn(setup, slopes, limits, scale, descent, best, key, allowed - used)
        return closed(Polish(descent, best, used + 1, ended))

    def closed(polish: Polish) -> Polish:
        reached = setup.limits.meets_target(polish.best.fitness)
        return polish._replace(done=polish.done | reached | (polish.used >= allowed))

    def unfinished(polish: Polish) -> jax.Array:
        return ~polish.done if until is None else ~polish.done & (polish.used < until)

    return jax.lax.while_loop(unfinished, turn, closed(polish))


def scale_of(setup: Setup, tally: Tally) -> jax.Array:
    """Return a length for each coordinate: its width, or with an open side, as far as the search has gone."""
    if (frame := setup.frame) is None:
        return setup.space.box.width
    gone = jnp.abs(tally.best.x - setup.start.clip(tally.best.x[None])[0])
    return jnp.where(frame.is_open, frame.unit + gone, setup.space.box.width)
