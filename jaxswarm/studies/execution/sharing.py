"""Let cells of several problems share a compiled loop, and on an accelerator a batch.

A method takes far longer to compile than a classic test function does, and often longer than its cell takes to run. So
those functions share a loop, which picks among them. On a CPU that is a branch, which costs nothing. An accelerator
waits for its kernels to launch rather than to compute, so there each run of one batch has its own problem, and all the
functions are computed for all runs. On a CPU, any other objective of a brief group is compiled by itself, and linked.
ZDT and DTLZ share a loop in the same way, but problems with several objectives are never merged or linked.
"""

import collections
import contextlib
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np

from jaxswarm.backend.machine import usable_devices
from jaxswarm.engine.compiled.executor import BRIEF
from jaxswarm.objective.evaluator import compile_objective
from jaxswarm.objective.functions import Objective
from jaxswarm.objective.linked import can_link
from jaxswarm.problems.benchmark import Benchmark
from jaxswarm.problems.multiobjective import MultiObjective
from jaxswarm.space.fixed import Constant
from jaxswarm.studies.execution.groups import Group, shape_of

_MOST_BYTES = 2**18
_MOST_LINKED_WORK = 10**10  # of `loop.work`, about a second: linked groups run one at a time


def share_programs(groups: list[Group]) -> None:
    """Give one evaluator to the groups that differ in nothing else that is compiled."""
    families: dict[Hashable, list[Group]] = collections.defaultdict(list)
    for group in groups:
        if _can_share(group):
            shapes = shape_of((group.job.setup.with_every_limit(), _instance(group.case.fun)))
            # On an accelerator, only groups that will be merged: a lone one would wait for the host at each branch.
            budget = None if group.machine.platform == "cpu" else _budget(group)
            families[shapes, group.runs, budget].append(group)
    for family in families.values():
        functions = dict(sorted({group.case.name: group.case.fun for group in family}.items()))
        if len(functions) == 1:
            continue

        def chosen(x: jax.Array, index: Any, instance: dict[str, Any], functions: Any = functions) -> jax.Array:
            return jax.lax.switch(index, [fun.replace(**instance) for fun in functions.values()], x)

        arguments = [(np.int32([*functions].index(each.case.name)), _instance(each.case.fun)) for each in family]
        objective = Objective(chosen, (), arguments[0], family[0].case.objective.several)
        shared = compile_objective(objective, family[0].job.setup.space)
        for group, own in zip(family, arguments, strict=True):
            group.job = group.job._replace(evaluator=shared.replace(numbers=jax.tree.leaves(own)))


def link(groups: list[Group]) -> None:
    """Have brief groups share their method's loop, where several objectives would each need it compiled."""
    families: dict[Hashable, list[Group]] = collections.defaultdict(list)
    for group in groups:
        compiled, longest = group.job.compiled, BRIEF * (4 if group.job.setup.method._bulky else 1)
        suits = compiled is not None and not group.is_outside and len(usable_devices()) == 1 and can_link(compiled)
        suits &= not group.case.objective.several  # a linked loop takes one value a point
        with contextlib.suppress(Exception):  # a user's method could not be traced, which its cells will say
            if suits and group.depth <= longest and group.loop_work <= _MOST_LINKED_WORK:
                families[group.linked_program].append(group)
    for family in families.values():
        if len({group.shapes for group in family}) > 1:
            for group in family:
                group.linked = True


def merged(groups: list[Group]) -> list[Group]:
    """Join the groups that have one program, one budget and little data, where an accelerator runs them."""
    families: dict[Hashable, list[Group]] = collections.defaultdict(list)
    for group in groups:
        key: Hashable = group
        if group.machine.platform != "cpu" and _is_plain(group) and _is_small(group):
            key = group.shapes, _budget(group)
        families[key].append(group)
    return [family[0] if len(family) == 1 else _joined(family) for family in families.values()]


def _is_plain(group: Group) -> bool:
    """Tell whether it runs one problem in the compiled loop, on one device."""
    return group.job.compiled is not None and not (group.mesh or group.pool or group.is_outside)


def _is_small(group: Group) -> bool:
    """Tell whether each run can have a copy of its problem's data."""
    leaves = jax.tree.leaves(group.job.compiled)
    has_key = any(jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key) for leaf in leaves)
    # NumPy cannot stack keys, which a space may hold too, and the runs of a batch share their x0.
    plain = group.job.setup.x0 is None and not any(isinstance(each, Constant) for each in group.job.setup.space.codings)
    # A block's fronts are measured up to one reference point.
    return group.shared_bytes <= _MOST_BYTES and plain and not has_key and not group.case.objective.several


def _budget(group: Group) -> Hashable:
    """Return what the runs of one batch must have in common, apart from shapes."""
    limits = group.job.setup.with_every_limit().limits._replace(target=None)
    return group.cells[0].seed, *map(int, jax.tree.leaves([limits, group.job.polish_budget]))


def _joined(family: list[Group]) -> Group:
    methods = jax.tree.map(lambda *leaves: np.concatenate(leaves), *(group.methods for group in family))
    cells, jobs = zip(*((cell, group.job) for group in family for cell in group.cells), strict=True)
    return Group(list(cells), methods, jobs[0], family[0].machine, jobs=list(jobs))


def _can_share(group: Group) -> bool:
    case, plain = group.case, _is_plain(group)
    classic = case.built_in and isinstance(case.fun, Benchmark | MultiObjective) and not case.constraints
    return (
        classic and plain and group.job.polish_budget is None and (group.machine.platform == "cpu" or _is_small(group))
    )


def _instance(problem: Benchmark | MultiObjective) -> dict[str, Any]:
    if isinstance(problem, MultiObjective):
        return {}
    return {"moved_optimum": problem.moved_optimum, "rotation": problem.rotation}
