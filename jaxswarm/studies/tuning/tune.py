"""`js.tune`: the best settings of a method on some training problems."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxswarm.backend.processes import together
from jaxswarm.backend.settings import engine_settings
from jaxswarm.backend.threads import refuse_after_fork
from jaxswarm.core.keywords import unknown_keyword
from jaxswarm.studies.definition.cases import SHARED_KEYS
from jaxswarm.studies.definition.source import Place
from jaxswarm.studies.definition.study import TUNING_RUNS, expand, tuning_of
from jaxswarm.studies.definition.variants import DEFAULT_SPACE
from jaxswarm.studies.store.folder import ADVICE
from jaxswarm.studies.tuning.tuner import Tuned, Tuner
from jaxswarm.studies.tuning.tuning_file import TuningFolder

_OPTIONS = (*SHARED_KEYS, "engine", "shard")


@engine_settings()
def tune(
    method: Any,
    problems: Any,
    space: Mapping[str, Any] | None = None,
    *,
    runs: int = TUNING_RUNS,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **limits: Any,
) -> Tuned:
    """Find a method's best settings on some training problems, by iterated racing.

    Settings run on the same problems and seeds, a round as one batch, and a paired test drops those that fall behind.
    Runs are judged by their ranks, so each problem counts alike. Test the result on other problems: a study's table
    `tune` does that, for all its methods.

    Args:
        method: as an entry of a study's `methods`: a name, a function that builds a method from its settings, or a
            method object, whose fields are its settings. A dict such as `{"name": "pso", "population": 20}` fixes some.
        problems: as in a study.
        space: for each setting to tune, `(low, high)`, a `js.Real`, `js.Integer` or `js.Choice`, a list of names, or
            a schedule such as `{"linear": [(0.5, 1), (0, 0.5)]}`. Every named method has a default.
        runs: the whole budget.
        out: a folder, where runs are saved as they finish. Those that it already holds are not run again.
        progress: as for `sweep`.
        limits: those of each run, such as `max_evaluations` and `target_error`, and `engine`, as in a study.

    >>> problems = {"name": "sphere", "dim": 5, "shift": [1, 2]}
    >>> tuned = tune("qpso-co", problems, {"beta": (0.1, 3)}, runs=200, max_evaluations=2000)
    >>> 0.3 < tuned.settings["beta"] < 1
    True
    """
    refuse_after_fork()
    for name in limits.keys() - set(_OPTIONS):
        raise unknown_keyword(
            "tune", name, ("method", "problems", "space", "runs", "seed", "out", "progress", *_OPTIONS)
        )
    place = Place(title="tune")
    with together():
        study = expand(
            {"methods": [method], "problems": problems, "runs": 1, "seed": seed, **limits},
            place,
            DEFAULT_SPACE if space is None else space,
        )
        variant, *others = dict.fromkeys(cell.variant for cell in study.cells)
        if others:
            raise ValueError("tune takes one method. Put a setting's several values in space")
        tuning = tuning_of([variant], [cell.case for cell in study.cells], runs, place)
    if not tuning.spaces:
        raise ValueError(f"there is nothing to tune: give a space with some settings of {variant.label}")
    tuner = Tuner(tuning.spaces[variant.label], tuning, study)
    tuner.folder = None if out is None else TuningFolder(Path(out))
    if (stored := tuner.stored()) and (difference := tuner.difference(stored)):
        raise ValueError(f"{out} holds another tuning: {difference}. {ADVICE}")
    return tuner.tune(progress)
