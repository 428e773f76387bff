"""Methods by name."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxswarm.core.checks import known_name
from jaxswarm.core.method import Method
from jaxswarm.methods import auto, binary_pso, clpso, cso, fips, genetic, mqpso, mutated, pso, qpso, random_search

DEFAULT = "auto"

RECIPES: dict[str, Callable[..., Method]] = {
    "auto": auto.auto,
    "pso": pso.pso,
    "pso-in": pso.pso_in,
    "pso-co": pso.pso_co,
    "sm-pso1": mutated.sm_pso1,
    "sm-pso2": mutated.sm_pso2,
    "qpso": qpso.qpso,
    "qdpso": qpso.qdpso,
    "qpso-in": qpso.qpso_in,
    "qpso-co": qpso.qpso_co,
    "som-qpso1": mutated.som_qpso1,
    "som-qpso2": mutated.som_qpso2,
    "qpso-cauchy": mutated.qpso_cauchy,
    "qpso-annealed": mutated.qpso_annealed,
    "mqpso": mqpso.mqpso,
    "ga": genetic.ga,
    "dcqga": genetic.dcqga,
    "essqga": genetic.essqga,
    "clpso": clpso.clpso,
    "cso": cso.cso,
    "fips": fips.fips,
    "binary-pso": binary_pso.binary_pso,
    "random": random_search.random_search,
}

_SWARM_OPTIONS = ("operators", "boundary", "topology", "initializer")


def method_names() -> list[str]:
    """The names that `method` takes."""
    return list(RECIPES)


def method(name: str, **settings: Any) -> Method:
    """Build a method by name, without regard to case, `-` or `_`. Every method takes `population`.

    >>> method("SOM_QPSO1", population=20).batch_size(dim=10)
    40
    """
    name = known_name("method", name, RECIPES)
    allowed = setting_names(name)
    return RECIPES[name](**{known_name(f"{name} setting", key, allowed): value for key, value in settings.items()})


def setting_names(name: str) -> list[str]:
    """A recipe's own settings, and those that it passes on: `**qpso_settings` to `qpso`, `**options` to `Swarm`."""
    names: list[str] = []
    for key, parameter in inspect.signature(RECIPES[name]).parameters.items():
        if parameter.kind is not parameter.VAR_KEYWORD:
            names.append(key)
        elif key == "options":
            names += _SWARM_OPTIONS
        else:
            names += setting_names(known_name("method", key.removesuffix("_settings"), RECIPES))
    return list(dict.fromkeys(names))


def as_method(chosen: str | Method) -> Method:
    if isinstance(chosen, str):
        return method(chosen)
    if not isinstance(chosen, Method):
        raise TypeError(f'method must be a name such as "qpso" or an object such as js.qpso(), not {chosen!r}')
    return chosen


def name_of(chosen: str | Method) -> str:
    """What to call a method in a table. A swarm that has no name goes by its motion's."""
    return chosen if isinstance(chosen, str) else type(getattr(chosen, "motion", chosen)).__name__
