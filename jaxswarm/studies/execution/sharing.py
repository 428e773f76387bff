"""Let the classic test functions share a compiled loop, which picks among them as it runs.

A method takes far longer to compile than such a function does, and often longer than its cell takes to run. The
branch costs a CPU nothing. It would make a GPU wait for the host, so it is not used there.
"""

import collections
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxswarm.objective.evaluator import compile_objective
from jaxswarm.objective.functions import Objective
from jaxswarm.problems.benchmark import Benchmark
from jaxswarm.studies.execution.groups import Group, shape_of


def share_programs(groups: list[Group]) -> None:
    """Give one evaluator to the groups that differ in nothing else that is compiled."""
    families: dict[Hashable, list[Group]] = collections.defaultdict(list)
    for group in groups:
        if _can_share(group):
            families[shape_of((group.job.setup.with_every_limit(), _instance(group.case.fun))), group.runs].append(
                group
            )
    for family in families.values():
        functions = dict(sorted({group.case.name: group.case.fun for group in family}.items()))
        if len(functions) == 1:
            continue

        def chosen(x: jax.Array, index: Any, instance: dict[str, Any], functions: Any = functions) -> jax.Array:
            return jax.lax.switch(index, [fun.replace(**instance) for fun in functions.values()], x)

        arguments = [(np.int32([*functions].index(each.case.name)), _instance(each.case.fun)) for each in family]
        shared = compile_objective(Objective(chosen, (), arguments[0]), family[0].job.setup.space)
        for group, own in zip(family, arguments, strict=True):
            group.job = group.job._replace(evaluator=shared.replace(numbers=jax.tree.leaves(own)))


def _can_share(group: Group) -> bool:
    case, plain = group.case, group.job.compiled is not None and group.mesh is None
    classic = case.built_in and isinstance(case.fun, Benchmark) and not case.constraints
    return classic and plain and group.job.polish_budget is None and group.machine.platform == "cpu"


def _instance(problem: Benchmark) -> dict[str, Any]:
    return {"moved_optimum": problem.moved_optimum, "rotation": problem.rotation}
