"""A gradient finish: L-BFGS inside the box, from the best point and then from points near it.

optax supplies the direction. The line search is our own, because it must stay in the box, and because each turn of
the loop must be exactly one evaluation for the count to hold.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.core import draws
from jaxswarm.core.fitness import Fitness, Order, Scored
from jaxswarm.core.pytree import array_module, select
from jaxswarm.run.generation import fitness_of
from jaxswarm.run.objective import Objective
from jaxswarm.run.setup import Setup
from jaxswarm.run.stopping import Status, Tally

_SHARE = 0.05  # of the budget
_ENOUGH = 200  # evaluations for one descent, which a small budget gives up to a fifth for
_FINISHED = np.array([Status.MAX_GENERATIONS, Status.MAX_EVALUATIONS, Status.PATIENCE], np.int32)
_BACKTRACK = 0.25
_MOST_MISSES = 14


class _Descent(NamedTuple):
    at: Scored
    gradient: jax.Array  # per box width, as is the direction
    direction: jax.Array
    misses: jax.Array  # steps refused in a row
    memory: Any
    origin: jax.Array


class Polish(NamedTuple):
    """One run's polish, part of the way."""

    descent: _Descent
    best: Scored
    used: jax.Array  # evaluations, each with a gradient
    done: jax.Array


def plan_polish(asked: bool | None, setup: Setup, objective: Objective | None) -> tuple[Setup, Any]:
    """The setup with a polish's share held back from its budget, and the budget in all: None for no polish.

    `objective` is None where it is noisy or runs outside JAX.
    """
    if asked is False or not (asked or setup.method.polishes):
        return setup, None
    if obstacle := _obstacle(setup, objective):
        if asked:
            raise TypeError(f"polish=True needs a gradient, but {obstacle}")
        return setup, None
    budget = setup.limits.max_evaluations
    if budget is None:
        counter = np.iinfo(jnp.result_type(int))
        return setup, counter.dtype.type(counter.max)
    xp = array_module(budget)
    held = xp.maximum(budget // round(1 / _SHARE), xp.minimum(_ENOUGH, budget // 5))
    search = xp.asarray(xp.maximum(budget - held, setup.batch_size), budget.dtype)
    return setup.replace(limits=setup.limits._replace(max_evaluations=search)), budget


def allowance(spent: Any, budget: Any) -> Any:
    """The evaluations that a polish may take after a search that took `spent`."""
    xp = array_module((spent, budget))
    return xp.minimum(budget - spent, xp.maximum(spent // round(1 / _SHARE - 1), _ENOUGH))


def _obstacle(setup: Setup, objective: Objective | None) -> str | None:
    if objective is None:
        return "the objective is noisy or runs outside JAX"
    if not setup.space.has_reals:
        return "every variable is discrete"
    try:
        jax.eval_shape(_with_gradient, setup, objective, setup.space.box.low)
    except (ValueError, TypeError, NotImplementedError) as error:
        return f"JAX cannot differentiate the objective: {error}"
    return None


@jax.jit
def _with_gradient(setup: Setup, objective: Objective, point: jax.Array) -> tuple[tuple[jax.Array, Any], jax.Array]:
    return jax.value_and_grad(lambda x: tuple(fitness_of(setup, objective, x)), has_aux=True)(point)


def polished(setup: Setup, objective: Objective, budget: Any, tally: Tally, key: jax.Array) -> tuple[Tally, jax.Array]:
    """The tally of one run after its polish, and the number of gradients."""
    polish = advanced(setup, objective, budget, tally, key)
    return counted(setup, tally, polish), polish.used


def counted(setup: Setup, tally: Tally, polish: Polish) -> Tally:
    """The search's tally, with a polish so far. The run is still running until that is done."""
    status = jnp.where(polish.done, tally.status, np.int32(Status.RUNNING))
    status = jnp.where(_reached(setup, tally, polish.best), np.int32(Status.TARGET), status)
    return tally._replace(best=polish.best, nfev=tally.nfev + polish.used, status=status)


def _reached(setup: Setup, tally: Tally, best: Scored) -> Any:
    target = setup.limits.target
    return target is not None and tally._replace(best=best).feasible & (best.fitness.value <= target)


def begun(tally: Tally) -> Polish:
    """A polish before its first evaluation."""
    done = ~(jnp.isin(tally.status, _FINISHED) & jnp.isfinite(tally.best.fitness.value))
    return Polish(_starting_at(tally.best.x, tally), tally.best, jnp.zeros_like(tally.nfev), done)


def _lbfgs() -> Any:
    import optax  # slow to import, and needed nowhere else

    return optax.scale_by_lbfgs()


def _starting_at(x: jax.Array, tally: Tally) -> _Descent:
    zeros = jnp.zeros_like(x)
    return _Descent(Scored(x, tally.best.fitness.worst_like()), zeros, zeros, jnp.int32(0), _lbfgs().init(x), x)


def advanced(
    setup: Setup,
    objective: Objective,
    budget: Any,
    tally: Tally,
    key: jax.Array,
    polish: Polish | None = None,
    until: Any = None,
) -> Polish:
    """Go on from `polish`, or from the beginning, until it is done or has used `until` evaluations."""
    setup, key = jax.lax.stop_gradient(setup), draws.fold_in(key, -1)
    allowed = allowance(tally.nfev, budget)
    box, lbfgs = setup.space.box, _lbfgs()
    free = ~setup.space.discrete & (box.width > 0)
    width, eps = jnp.where(free, box.width, 1), jnp.finfo(box.width.dtype).eps

    def clipped(x: jax.Array) -> jax.Array:
        return box.clip(x[None])[0]

    def moved_to(descent: _Descent, trial: Scored, gradient: jax.Array) -> _Descent:
        blocked = ((trial.x <= box.low) & (gradient > 0)) | ((trial.x >= box.high) & (gradient < 0))
        gradient = jnp.where(free & ~blocked & jnp.isfinite(gradient), gradient * width, 0)
        uphill, memory = lbfgs.update(gradient, descent.memory, (trial.x - descent.origin) / width)
        slope = jnp.vdot(uphill, gradient)  # negative where the curvature is
        direction = jnp.where(blocked, 0, -jnp.sign(slope) * uphill)
        direction /= jnp.maximum(10 * jnp.max(jnp.abs(direction)), 1)  # at most a tenth of the box
        return _Descent(trial, gradient, jnp.nan_to_num(direction), jnp.int32(0), memory, descent.origin)

    def step_of(descent: _Descent) -> jax.Array:
        return clipped(descent.at.x + _BACKTRACK ** descent.misses.astype(width.dtype) * descent.direction * width)

    def turn(polish: Polish) -> Polish:
        descent, best, used, _ = polish
        x = step_of(descent)
        (value, violation), gradient = _with_gradient(setup, objective, x)
        trial = Scored(x, Fitness(value, violation))
        best = Order().keep_better(best, trial)
        gain = descent.at.fitness.value - value
        accepted = Order().better(trial.fitness, descent.at.fitness)
        descent = select(accepted, moved_to(descent, trial, gradient), descent._replace(misses=descent.misses + 1))
        # A descent that trails the best by far more than it still gains is not worth finishing.
        slow = accepted & (gain >= 0) & (gain <= jnp.maximum(1e-4 * (value - best.fitness.value), eps * abs(value)))
        ended = slow | (descent.misses > _MOST_MISSES) | jnp.all(step_of(descent) == descent.at.x)

        hop = draws.fold_in(key, used)
        size = 0.2 * 10 ** (-1.5 * draws.uniform(hop, (), x.dtype))
        near = clipped(best.x + jnp.where(free, size * width * draws.normal(hop, x.shape, x.dtype, stream=1), 0))
        flat = (used == 0) & jnp.all(gradient == 0)  # a staircase, on which gradients say nothing
        return closed(Polish(select(ended, _starting_at(near, tally), descent), best, used + 1, flat))

    def closed(polish: Polish) -> Polish:
        return polish._replace(done=polish.done | _reached(setup, tally, polish.best) | (polish.used >= allowed))

    def unfinished(polish: Polish) -> jax.Array:
        return ~polish.done if until is None else ~polish.done & (polish.used < until)

    return jax.lax.while_loop(unfinished, turn, closed(begun(tally) if polish is None else polish))
