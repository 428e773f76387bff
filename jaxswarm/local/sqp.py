"""One descent under constraints, by sequential quadratic programming in a trust region.

Each step minimises a quadratic model plus a price on the linearised constraints' violation, as in the Sl1QP method of
Fletcher, "Practical Methods of Optimization". So a descent may start at an infeasible point. The curvature is learned
by damped BFGS. Steps aim a rounding error inside each limit, because only a violation of exactly zero is feasible.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.core.box import Box
from jaxswarm.core.fitness import Fitness
from jaxswarm.core.pytree import select
from jaxswarm.local.quadratic_program import QuadraticProgram, solve
from jaxswarm.objective.slopes import Linearisation

_FIRST_RADIUS = 0.1
_MOST_REPAIRS = 24


class Region(NamedTuple):
    """Where a descent may go."""

    box: Box  # (n,)
    scale: jax.Array  # (n,) the unit of steps and slopes, which is zero for a variable that is held
    limits: Box  # (m,) of the constraints' entries


class Step(NamedTuple):
    """A point to evaluate next, and what the model expects there."""

    x: jax.Array  # (n,)
    multipliers: jax.Array  # (m,)
    weights: jax.Array  # (m,) of each entry's violation in the merit function
    gain: jax.Array  # in merit
    relaxed: jax.Array  # the linearised constraints could not all hold
    corrects: jax.Array  # it is a second try at a step that the constraints' curvature spoiled


class Descent(NamedTuple):
    """A descent, at the last point that it accepted."""

    at: Linearisation
    step: Step
    root: jax.Array  # (n, n): the Lagrangian's Hessian is `root @ root.T`, which rounding cannot make indefinite
    radius: jax.Array
    floors: jax.Array  # (m,) see `_floors`
    reach: jax.Array  # the share of the way to a wall that a step may go: under one once a wall has given NaN
    evaluations: jax.Array
    repairs: jax.Array  # tries at feasibility alone, once it has converged or must end


def starting_at(x: jax.Array, entries: int) -> Descent:
    """Return a descent that will first evaluate `x`, under constraints with this many entries."""
    zero, rows, no = jnp.zeros((), x.dtype), jnp.zeros(entries, x.dtype), jnp.bool(False)
    at = Linearisation(x, Fitness(zero, zero), jnp.zeros_like(x), rows, jnp.zeros((entries, len(x)), x.dtype))
    root, count = jnp.zeros((len(x), len(x)), x.dtype), jnp.int32(0)
    step = Step(x, rows, rows, zero, no, no)
    return Descent(at, step, root, zero + _FIRST_RADIUS, rows - np.inf, zero + 1, count, count)


def advance(
    region: Region, descent: Descent, trial: Linearisation, best: Fitness, hurry: jax.Array
) -> tuple[Descent, jax.Array]:
    """Learn from the evaluation of the descent's step, and plan the next. Return it, and whether it has ended.

    `best` is the run's best fitness. With `hurry`, it only makes its point feasible.
    """
    first = descent.evaluations == 0
    finite = jnp.isfinite(trial.fitness.value) & (trial.fitness.violation != np.inf)
    # A slope that is not finite, as that of a square root at zero, is taken from the point before.
    trial = trial._replace(
        gradient=jnp.where(jnp.isfinite(trial.gradient), trial.gradient, descent.at.gradient),
        jacobian=jnp.where(jnp.isfinite(trial.jacobian), trial.jacobian, descent.at.jacobian),
    )
    begun = descent._replace(at=trial), jnp.zeros_like(trial.entries), jnp.bool(False)
    descent, bend, corrects = select(first, begun, _learn(region, descent, trial, finite))
    at, step = descent.at, descent.step

    shortest = 4 * jnp.finfo(at.x.dtype).eps * jnp.max(jnp.abs(_in_units(region, at.x)))
    spent = ~first & ((step.gain <= _noise(at, step.weights)) | (descent.radius <= shortest))
    close = jnp.all(_excess(at.entries, region.limits) <= 64 * at.rounding)
    repairing = (descent.repairs > 0) | spent | hurry
    descent = descent._replace(
        evaluations=descent.evaluations + 1,
        repairs=descent.repairs + jnp.where(repairing, jnp.where(close, 1, 4), 0).astype(jnp.int32),
    )
    planned = _plan(region, descent, bend, corrects & ~repairing)
    repaired = repairing & ((at.fitness.violation == 0) | (descent.repairs > _MOST_REPAIRS))
    # One that trails the best by far more than it still gains is not worth finishing.
    trails = (best.violation == 0) & (planned.gain < 1e-4 * (at.fitness.value - best.value)) & ~repairing
    stuck = planned.relaxed & (planned.gain < 1e-4 * planned.weights @ _excess(at.entries, region.limits)) & ~close
    failed = (first & ~finite) | ~jnp.isfinite(planned.gain + jnp.sum(planned.x))
    return descent._replace(step=planned), repaired | trails | stuck | failed


def _learn(
    region: Region, descent: Descent, trial: Linearisation, finite: jax.Array
) -> tuple[Descent, jax.Array, jax.Array]:
    """Accept or refuse a trial. Return the descent, the entries' departure from their model, and whether to correct."""
    at, step = descent.at, descent.step
    move = trial.x - at.x
    length = jnp.max(jnp.abs(_in_units(region, move)))
    floors, crossed = _floors(region, descent, trial, length)
    floors, crossed = select(finite, (floors, crossed), (descent.floors, jnp.zeros_like(crossed)))
    bend = jnp.where(crossed, 2 * floors - trial.entries, trial.entries) - at.entries - at.jacobian @ move

    aim = _aim(region.limits, at.rounding)
    repair = step.weights @ (_excess(at.entries, aim) - _excess(trial.entries, aim))
    gain, noise = at.fitness.value - trial.fitness.value + repair, _noise(at, step.weights)
    accepted = finite & ((gain > 0.01 * step.gain - noise) | (descent.repairs > 0))
    discovers = jnp.any(crossed & jnp.isinf(descent.floors))
    bent = step.weights @ _excess(trial.entries, aim) > 0.5 * (step.gain - gain)
    corrects = finite & ~accepted & ((bent & ~step.corrects & ~step.relaxed) | discovers)

    good, poor = gain > 0.7 * step.gain - noise, gain < 0.2 * step.gain - noise
    radius = jnp.clip(descent.radius, jnp.where(good, 2.5, 1) * length, jnp.where(poor, 1, 16) * length)
    radius = jnp.where(accepted, radius * jnp.where(poor, 0.5, 1), jnp.where(corrects, descent.radius, length / 4))
    radius = jnp.maximum(radius, descent.radius / 64)  # in too wide a region, a step may be short by rounding alone

    on_wall = jnp.any(((trial.x == region.box.low) | (trial.x == region.box.high)) & (move != 0))
    reach = jnp.where(on_wall & ~finite, 0.9, descent.reach)

    # A relaxed step's multipliers are prices, which say nothing of the curvature at a solution.
    multipliers = jnp.where(step.relaxed, 0, step.multipliers)
    turned = jnp.where(crossed[:, None], -trial.jacobian, trial.jacobian) - at.jacobian
    change = (trial.gradient - at.gradient + multipliers @ turned) * region.scale
    root = _bfgs(descent.root, _in_units(region, move), change)
    at, root = select(accepted, (trial, root), (at, descent.root))
    descent = descent._replace(at=at, root=root, radius=radius, floors=floors, reach=reach)
    return descent, jnp.where(corrects, bend, 0), corrects


def _floors(region: Region, descent: Descent, trial: Linearisation, length: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the bottom of each entry that is shaped like a V, or minus infinity, and whether the step crossed it.

    An equality is often written `abs(h) - tol`. Its slope shows one wall of the band, and steps would bounce between
    the two. A slope that reverses gives the other wall away, and the trapezoid rule finds the bottom between them.
    """
    at, high = descent.at, region.limits.high
    before, after = (each.jacobian * region.scale[None] for each in (at, trial))
    down, up = (each.jacobian @ (trial.x - at.x) for each in (at, trial))
    lengths = jnp.linalg.norm(before, axis=1) * jnp.linalg.norm(after, axis=1)
    crossed = (jnp.sum(before * after, axis=1) < -0.8 * lengths) & (down < 0) & jnp.isinf(region.limits.low)
    bottom, error = (at.entries + trial.entries) / 2 + (down - up) / 4, jnp.abs(down + up) * length + at.rounding
    floors = jnp.where(crossed, jnp.clip(descent.floors, bottom - error, bottom + error), descent.floors)
    floors = jnp.minimum(floors, high)
    refuted = ~crossed & (trial.entries < floors - (high - floors) / 2 - at.rounding / 2)
    return jnp.where(refuted, -np.inf, floors), crossed


def _bfgs(root: jax.Array, move: jax.Array, change: jax.Array) -> jax.Array:
    """Update the Hessian's root for a move and the gradient's change, with Powell's damping."""
    curvature = move @ change
    first = jnp.sqrt(jnp.maximum(curvature, 0) / (move @ move))
    root = jnp.where(jnp.any(root != 0), root, first * jnp.eye(len(move), dtype=root.dtype))
    image = move @ root
    expected, pushed = image @ image, root @ image
    share = jnp.where(curvature < 0.2 * expected, 0.8 * expected / (expected - curvature), 1)
    change = share * change + (1 - share) * pushed
    updated = root + jnp.outer(change * jnp.sqrt(expected / (move @ change)) - pushed, image / expected)
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, jnp.zeros_like(root))


def _plan(region: Region, descent: Descent, bend: jax.Array, corrects: jax.Array) -> Step:
    """Solve the model for the next step. In a repair, that is the shortest step into the constraints."""
    at, last, repairing = descent.at, descent.step, descent.repairs > 0
    norms, excess = jnp.linalg.norm(at.jacobian * region.scale[None], axis=1), _excess(at.entries, region.limits)
    low = jnp.where(jnp.isinf(descent.floors), region.limits.low, 2 * descent.floors - region.limits.high)
    # Rounding may be worse than it seems, so repairs aim further in. The last aim at the limits, for want of room.
    margin = jnp.where(descent.repairs > _MOST_REPAIRS // 2, 0, at.rounding + excess * descent.repairs / 16)
    aim = _aim(Box(low, region.limits.high), margin)
    distance = jnp.max(jnp.where(norms > 0, _excess(at.entries, aim) / norms, 0))
    radius = jnp.where(repairing, jnp.minimum(16 * distance, 1), descent.radius)
    radius = jnp.maximum(radius, jnp.finfo(radius.dtype).eps ** 2)

    # The program's variables are shares of how far each may move.
    span = jnp.minimum(radius * region.scale, region.box.width)
    rows, root = at.jacobian * span[None], descent.root * _in_units(region, span)[:, None]
    entries = at.entries + jnp.where(corrects, bend, 0)
    hessian = jnp.where(repairing, jnp.eye(len(root), dtype=root.dtype), root @ root.T)
    gradient = jnp.where(repairing, 0, at.gradient * span)
    low, high = ((side - at.x) / span for side in region.box)
    walls = Box(jnp.where(span > 0, low, -2), jnp.where(span > 0, high, 2))
    box = Box(jnp.maximum(descent.reach * walls.low, -1), jnp.minimum(descent.reach * walls.high, 1))
    program = QuadraticProgram(hessian, gradient, rows, Box(aim.low - entries, aim.high - entries), box)
    u, multipliers, prices, relaxed = solve(program)
    x = jnp.clip(at.x + u * span, *region.box)
    x = jnp.where(u == walls.low, region.box.low, jnp.where(u == walls.high, region.box.high, x))

    # Weights fall slowly, as Powell's do, so that steps cannot cycle.
    norms = jnp.linalg.norm(rows, axis=1)
    least = jnp.where(norms > 0, 0.01 * jnp.max(jnp.abs(gradient)) / norms, 0)
    weights = jnp.maximum(1.5 * jnp.abs(multipliers), jnp.where(last.relaxed, 0, last.weights / 3))
    weights = jnp.minimum(jnp.maximum(weights, least), prices)
    repair = weights @ (_excess(at.entries, aim) - _excess(entries + rows @ u, aim))
    # A gain that the solver cannot resolve is no sign of convergence. Expecting more makes the radius shrink.
    resolution = 1000 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(gradient))
    gain = jnp.maximum(repair - u @ (gradient + hessian @ u / 2), resolution)
    weights, gain = select(corrects & (last.gain > 0), (last.weights, last.gain), (weights, gain))
    return Step(x, multipliers, weights, gain, relaxed, corrects)


def _aim(limits: Box, margin: jax.Array) -> Box:
    """Return the limits, each moved inwards by a margin, but not past their middle."""
    margin = jnp.minimum(margin, limits.width / 2)
    return Box(limits.low + margin, limits.high - margin)


def _excess(entries: jax.Array, limits: Box) -> jax.Array:
    return jnp.maximum(jnp.maximum(limits.low - entries, entries - limits.high), 0)


def _noise(at: Linearisation, weights: jax.Array) -> jax.Array:
    """Return how far rounding may move the merit function."""
    own = jnp.abs(at.fitness.value) + jnp.abs(at.gradient) @ jnp.abs(at.x)
    return jnp.finfo(at.x.dtype).eps * own + weights @ at.rounding


def _in_units(region: Region, move: jax.Array) -> jax.Array:
    return jnp.where(region.scale > 0, move / region.scale, 0)
