"""Check a study's cells, and sort them into groups."""

import collections
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxswarm.backend.machine import host_memory, usable_devices
from jaxswarm.run import loop
from jaxswarm.run.objective import is_noisy, stage_objective
from jaxswarm.run.polish import plan_polish
from jaxswarm.run.setup import Setup, build_setup, prepared
from jaxswarm.studies.definition.cases import Case
from jaxswarm.studies.definition.source import described_error
from jaxswarm.studies.definition.study import Cell, Study
from jaxswarm.studies.definition.variants import Variant
from jaxswarm.studies.execution import memory
from jaxswarm.studies.execution.groups import Group, Machine, shape_of
from jaxswarm.studies.execution.sharing import share_programs

_BRIEF = 2 * 10**10  # of `loop.work`: a few seconds on a core


class Schedule(NamedTuple):
    groups: list[Group]  # the longest first
    failures: dict[str, str]  # by cell: those whose objective could not be traced


def schedule(study: Study, machine: Machine) -> Schedule:
    """Check every cell, before any work. Only an error from a user's objective waits to be reported with its cells."""
    methods: dict[Variant, tuple[Any, Hashable]] = {}
    members: dict[Hashable, list[Cell]] = {}
    for cell in study.cells:
        if cell.variant not in methods:
            with cell.variant.place.blamed():
                method = jax.tree.map(np.asarray, prepared(cell.variant.method))
            methods[cell.variant] = method, shape_of(method)
        shape = cell.id if cell.case.on_host else methods[cell.variant][1]
        members.setdefault((cell.case, cell.seed, shape), []).append(cell)

    groups, objectives = [], {}
    failures: dict[str, str] = {}
    for cells in members.values():
        case, setup = cells[0].case, _checked_setup(cells[0], machine)
        if case not in objectives:
            objectives[case] = _staged(case, setup, study.shard)
        if isinstance(objective := objectives[case], BaseException):
            error = described_error(objective).replace("wrap it as js.host(fun)", "set host = true")
            failures |= {cell.id: error for cell in cells}
            continue
        with case.place.blamed():
            setup, within = plan_polish(case.polish, setup, None if is_noisy(case.fun) else objective)
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(methods[cell.variant][0] for cell in cells))
        groups.append(Group(cells, stacked, setup, objective, within, machine))
    share_programs(groups)
    _allot(groups, machine)
    return Schedule(sorted(groups, key=lambda group: -group.work), failures)


def _allot(groups: list[Group], machine: Machine) -> None:
    """Settle what depends on the other groups."""
    alike: dict[Hashable, list[Any]] = collections.defaultdict(list)
    for group in groups:
        group.least_blocks = -(-machine.workers // len(groups))
        if group.objective is not None:
            alike[shape_of((group.setup, group.objective))].append(group)
    for members in alike.values():
        work = sum(loop.work(each.setup, each.objective, each.runs) * each.batches for each in members)
        for group in members:
            group.brief = work < _BRIEF


def _checked_setup(cell: Cell, machine: Machine) -> Setup:
    case = cell.case
    with case.place.blamed():
        try:
            options = {"init_bounds": case.init_bounds, "on_host": case.on_host, "savable": False}
            setup = build_setup(cell.variant.method, case.bounds, case.limits, **options)
            if not case.on_host:
                setup.refuse_objects()
        except (ValueError, TypeError) as error:
            raise ValueError(f"{error} (for {cell.variant.label} on {case.label})") from error
        least = 3 * setup.batch_size * memory.nbytes(setup.space.box.low)
        if least > (host_memory() if machine.platform == "cpu" else machine.memory):
            raise ValueError(
                f"one run of {cell.variant.label} on {case.label} needs over {least / 2**30:,.0f} GiB, which is more "
                "than the device has. Lower the population or the dimension"
            )
    return setup


def _staged(case: Case, setup: Setup, shard: str) -> Any:
    """The compiled objective, None for one outside JAX, or the error that tracing it raised."""
    if case.on_host:
        return None
    try:
        objective = stage_objective(case.fun, case.constraints, case.args, setup.point_like())
    except (Exception, SystemExit) as error:
        return error
    return objective.over(usable_devices()) if shard == "evaluations" else objective
