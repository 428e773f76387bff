"""Go on from a checkpoint: what its file settles about a call, and the states that it holds."""

from typing import Any, NamedTuple, cast

from jaxswarm.api.call import Call
from jaxswarm.core.fitness import Fitness
from jaxswarm.core.method import Method
from jaxswarm.engine.generation import State
from jaxswarm.engine.job import Job
from jaxswarm.engine.recording import Log
from jaxswarm.engine.rehearsal import method_subject
from jaxswarm.formats.checkpoints import Checkpoints
from jaxswarm.formats.fingerprint import ObjectiveSubject, Subject, probe
from jaxswarm.formats.identity import bound_arguments
from jaxswarm.methods.registry import as_method, earlier_revisions
from jaxswarm.objective.evaluator import Evaluator
from jaxswarm.objective.functions import Objective
from jaxswarm.types import Array


class Settled(NamedTuple):
    """What a checkpoint's file decides about the call that resumes it. None leaves a choice to the call."""

    method: Method
    objectives: int | None = None
    estimate: bool | None = None  # as for `build_job`
    wide: bool | None = None  # as for `build_job`


class Resumed(NamedTuple):
    """The states from which a run goes on, in NumPy, and a sentence for its result's message if it needs one."""

    states: State
    note: str | None = None


def settled_by(checkpoints: Checkpoints, call: Call, objective: Objective) -> Settled:
    """Read from a checkpoint's file what must be known before the job is built."""
    method = as_method(call.method)
    revisions = earlier_revisions(method) | {method.revision: method}
    objectives = checkpoints.objectives if objective.on_host else None
    return Settled(revisions[checkpoints.revision(revisions)], objectives, None if checkpoints.estimates else False)


def resume(
    checkpoints: Checkpoints,
    call: Call,
    objective: Objective,
    job: Job,
    seed: Array,
    first: State,
    log: Log,
    known: Any = None,
) -> Resumed:
    """Return the saved states, with their rows copied into `log`, or the `first` states if there is no file."""
    setup = job.setup
    evaluator = cast(Evaluator, job.evaluator)
    facts = {
        "seed": seed,
        "runs": len(first.key),
        "record": log.kind,
        "args": objective.args,
        "size": call.size,
        "constraints": [(each.low, each.high) for each in objective.constraints],
        "shared keys": setup.incumbent.shares_keys,
        "polish": job.polish_budget is not None,
        "the arguments of the partial function": bound_arguments(objective.fun),
        "js.host": objective.on_host,
        "asynchronous": objective.asynchronous,
        "keep_feasible": [each.kept for each in objective.constraints if each.kept is not None],
        "known": known,
    }
    subjects: dict[str, Subject] = {"objective": ObjectiveSubject(objective, evaluator, setup.space)}
    if own := method_subject(as_method(call.method), setup.space.box.dim):
        subjects["method"] = own
    checkpoints.begin(setup.method.revision, facts, subjects)

    def minimised(point: Array) -> Fitness:
        value, violation = probe(evaluator, setup.space, point)
        return Fitness(setup.signed(value), violation)

    log.reach(checkpoints.batches)
    repeatable = None if objective.noisy or objective.several else minimised
    return Resumed(checkpoints.resume(first, log.rows, repeatable, objective.on_host))
