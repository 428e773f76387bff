"""An evaluator for a batch of runs with different objectives, each of which is computed for its own runs alone."""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from jaxswarm.core.fitness import Fitness
from jaxswarm.core.pytree import PyTree, static, take
from jaxswarm.objective.evaluator import CompiledEvaluator
from jaxswarm.objective.functions import Evaluation
from jaxswarm.studies.execution.horizontal_fusion import call_fused
from jaxswarm.types import Array, Tree

_SMALL_KERNEL = 2**19  # numbers, which a GPU writes and reads in about the time that it takes to launch a kernel


class Slice(PyTree):
    """Adjacent runs whose objectives have the same equations."""

    evaluator: CompiledEvaluator
    runs: int = static()
    by_run: bool = static()  # the runs differ in their data, so the evaluator's leaves have an axis of runs


class SlicedEvaluator(PyTree):
    """Evaluates each slice of a batch's runs by its own objective. All or none of those are constrained, or noisy.

    `evaluate` takes the points of one run, and must be called under a `vmap` over all the runs, unless there is one.
    """

    slices: tuple[Slice, ...]

    @property
    def constrained(self) -> bool:
        return self.slices[0].evaluator.constrained

    @property
    def noisy(self) -> bool:
        return self.slices[0].evaluator.noisy

    @property
    def has_effects(self) -> bool:
        """Objectives with side effects are never put in one."""
        return False

    @property
    def shares_keys(self) -> bool:
        return self.slices[0].evaluator.shares_keys

    @property
    def objectives(self) -> None:
        return None

    @property
    def has_steady_cost(self) -> bool:
        return all(each.evaluator.has_steady_cost for each in self.slices)

    @property
    def runs(self) -> int:
        return sum(each.runs for each in self.slices)

    @property
    def work(self) -> float:
        """How many numbers an evaluation reads and writes, as a mean over the runs."""
        return sum(each.runs * each.evaluator.work for each in self.slices) / self.runs

    def evaluate(self, keys: Array, points: Tree) -> Evaluation:
        """Return the points' values. Objectives differ in their constraints, so each has one here: its violation."""
        if self.runs == 1:
            lone = self.slices[0].evaluator
            value, violation = lone.fitness(lone.evaluate(keys, points))
        else:
            value, violation = _fitness_in_run(self, keys, points)
        return Evaluation(value, () if violation is None else (violation,))

    def fitness(self, evaluation: Evaluation) -> Fitness:
        return Fitness(*map(jnp.asarray, (evaluation.value, *evaluation.constraints)))


@custom_vmap
def _fitness_in_run(evaluator: SlicedEvaluator, keys: jax.Array, points: Tree) -> Fitness:
    """Give the shapes of one run's fitness. Only the rule for `vmap` can tell which objective is the run's."""
    unknown = jnp.full(len(keys), jnp.nan, float)
    return Fitness(unknown, unknown if evaluator.constrained else None)


@_fitness_in_run.def_vmap
def _fitness_of_runs(
    runs: int, batched: list[Tree], evaluator: SlicedEvaluator, keys: jax.Array, points: Tree
) -> tuple[Fitness, Tree]:
    if runs != evaluator.runs:
        raise ValueError(f"the evaluator is for {evaluator.runs} runs, and was mapped over {runs}")

    def for_every_run(leaf: jax.Array, is_batched: bool) -> jax.Array:
        return leaf if is_batched else jax.lax.broadcast(leaf, [runs])

    inputs = jax.tree.map(for_every_run, (keys, points), tuple(batched[1:]))
    ends = itertools.accumulate(each.runs for each in evaluator.slices)
    of_one_size: dict[int, dict[int, tuple[Slice, Tree]]] = collections.defaultdict(dict)
    for each, end in zip(evaluator.slices, ends, strict=True):
        of_one_size[each.runs][end] = each, take(inputs, slice(end - each.runs, end))
    found: dict[int, Fitness] = {}
    for alike in of_one_size.values():
        slices, batches = zip(*alike.values(), strict=True)
        found |= dict(zip(alike, _fitness_of_slices(slices, batches), strict=True))
    fitness = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *(found[end] for end in sorted(found)))
    return fitness, jax.tree.map(lambda _: True, fitness)


def _fitness_of_slices(slices: tuple[Slice, ...], batches: tuple[tuple[jax.Array, Tree], ...]) -> list[Fitness]:
    """Evaluate slices of one size in shared kernels. Each batch holds keys and points, as `(runs, rows, ...)`."""
    runs, rows = batches[0][0].shape[:2]
    at_a_point = functools.partial(call_fused, _fitness_of_each, _SMALL_KERNEL // (runs * rows))
    in_a_run = jax.vmap(at_a_point, (None, 0))
    axes = [0 if each.by_run else None for each in slices]
    return jax.vmap(in_a_run, (axes, 0))([each.evaluator for each in slices], batches)


def _fitness_of_each(evaluators: list[CompiledEvaluator], inputs: tuple[tuple[jax.Array, Tree], ...]) -> list[Fitness]:
    """Return each evaluator's fitness at its own key and point."""
    return [each.fitness_of_one(each.evaluate_one(*own)) for each, own in zip(evaluators, inputs, strict=True)]
