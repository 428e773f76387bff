"""Refuse to test methods on a problem that they were tuned on."""

from collections.abc import Iterator

from jaxswarm.objective.functions import unwrapped
from jaxswarm.problems.bbob import Bbob
from jaxswarm.problems.benchmark import Benchmark
from jaxswarm.studies.definition.cases import INSTANCE_KEYS, Case
from jaxswarm.studies.definition.identities import Identity, identify


def refuse_overlap(training: list[Case], tested: list[Case]) -> None:
    """Raise if two cases share a function, its dimension and an instance, whatever their labels, bounds and limits."""
    known: dict[str, list[tuple[Identity, Case]]] = {}
    for case in tested:
        for instance in _instances(case):
            known.setdefault(instance.text, []).append((instance, case))
    for case in training:
        for instance in _instances(case):
            for other, tested_case in known.get(instance.text, []):
                with case.place.blamed():
                    if instance.is_surely(other):
                        raise ValueError(
                            f"{case.label} is both a training problem and, as {tested_case.label}, a test problem. "
                            "Tune on other functions, or on other instances, shifts, dimensions or args"
                        )


def _instances(case: Case) -> Iterator[Identity]:
    """Yield what each of a case's objectives computes."""
    fun = unwrapped(case.fun)
    if not case.built_in:
        yield identify("", [fun, case.args, case.dim], None)
        return
    name = fun.function.__name__ if isinstance(fun, Benchmark) else case.name  # Yao's f1 is the sphere
    for index in range(len(case.pool) or 1):
        keys = {key: case.options[key] for key in INSTANCE_KEYS if key in case.options}
        keys = {key: value[index] if case.pool else value for key, value in keys.items()}
        keys = {"instance": 1} | keys if isinstance(fun, Bbob) else keys
        yield identify(name, [case.dim, case.options.get("objectives"), keys], None)
