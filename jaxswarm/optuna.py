"""A sampler that runs any of the methods under Optuna. It needs `pip install "jaxswarm[optuna]"`."""

import math
import threading
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxswarm.backend.settings import host_settings, run_settings
from jaxswarm.core import draws
from jaxswarm.core.checks import whole_number
from jaxswarm.core.method import Method
from jaxswarm.engine import generation
from jaxswarm.engine.host.known import with_starts
from jaxswarm.engine.host.ledger import KNOWN
from jaxswarm.engine.host.ledgers import Ledgers
from jaxswarm.engine.host.pipeline import SPARE, Pipeline, Ticket
from jaxswarm.engine.job import build_job
from jaxswarm.engine.rules import Limits
from jaxswarm.formats.identity import digest
from jaxswarm.formats.journal import Record
from jaxswarm.methods.registry import DEFAULT, as_method
from jaxswarm.objective.functions import Host, Objective
from jaxswarm.objective.host import HostEvaluator
from jaxswarm.objective.outcomes import Outcome
from jaxswarm.space.space import Space
from jaxswarm.space.variables import Integer, Real

try:
    import optuna
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.trial import FrozenTrial, TrialState
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('jaxswarm.optuna needs Optuna: pip install "jaxswarm[optuna]"', name="optuna") from error

__all__ = ["Sampler"]

_NOTE = "jaxswarm:1"  # the key of a trial's system attribute, with the version of what it holds
_MOST_RANGES = 2  # of a parameter. One with more depends on the others, and is drawn at random.


class Sampler(optuna.samplers.BaseSampler):
    """Chooses the parameters of an Optuna study with one objective by a jaxswarm method, in float64.

    It searches all the parameters that finished trials have had, conditional ones too. A new one starts the method
    again from the best trials. Parallel trials get their points as under `js.host(..., asynchronous=True)`. A failed
    trial counts as NaN, and a pruned one as worse than any that was completed. A trial's constraints count. All its
    state is in the study, so a new sampler with the same arguments goes on where the last one stopped.

    Args:
        method: a name from `method_names()`, or a method object.
        seed: an integer.
        max_evaluations: the trials that you plan to run, which drive the method's schedules. It stops nothing.
    """

    def __init__(self, method: str | Method = DEFAULT, seed: int = 0, max_evaluations: int | None = None) -> None:
        self._method, self._seed = as_method(method), whole_number("seed", seed, 0)
        self._budget = None if max_evaluations is None else whole_number("max_evaluations", max_evaluations, 1)
        self._lock = threading.Lock()
        self._search: _Search | None = None

    def __getstate__(self) -> tuple[Any, ...]:
        return self._method, self._seed, self._budget

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Sampler.__init__(self, *state)

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        self._raise_error_if_multi_objective(study)
        ranges: dict[str, list[BaseDistribution]] = {}
        for each in _trials(study):
            for name, distribution in each.distributions.items() if each.state.is_finished() else ():
                if len(own := ranges.setdefault(name, [])) <= _MOST_RANGES and distribution not in own:
                    own.append(distribution)
        latest = {name: own[-1] for name, own in sorted(ranges.items()) if len(own) <= _MOST_RANGES}
        return {name: distribution for name, distribution in latest.items() if not distribution.single()}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        self._raise_error_if_multi_objective(study)
        if not search_space:
            return {}
        with self._lock, host_settings(), run_settings():
            trials, search = _trials(study), self._search
            owner = study._storage, study._study_id, search_space
            if search is None or search.owner != owner:
                maximize = study.direction == optuna.study.StudyDirection.MAXIMIZE
                search = _Search(owner, self._method, self._seed, self._budget, maximize, trials, trial.number)
            self._search = search
            if (proposal := search.propose(trials, trial.number)) is None:  # every point has been tried
                return {name: self.sample_independent(study, trial, name, each) for name, each in search_space.items()}
            study._storage.set_trial_system_attr(trial._trial_id, _NOTE, proposal[0])
            return proposal[1]

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        self._raise_error_if_multi_objective(study)
        seed = zlib.crc32(f"{self._seed} {trial.number} {param_name}".encode())
        return optuna.samplers.RandomSampler(seed).sample_independent(study, trial, param_name, param_distribution)


class _Search:
    """One run of a method over one set of parameters, which follows the study's trials.

    Each trial that it proposes gets a note of its ticket, by which any process can play the run again.
    """

    def __init__(
        self,
        owner: tuple[Any, int, dict[str, BaseDistribution]],
        method: Method,
        seed: int,
        budget: int | None,
        maximize: bool,
        trials: Sequence[FrozenTrial],
        number: int,
    ) -> None:
        self.owner, self._parameters, self._worst = owner, _Parameters(owner[2]), -math.inf if maximize else math.inf
        self._name = digest([method, method.revision, seed, budget, self._parameters.description])
        notes = (note for each in trials if (note := self._note_of(each)))
        self._first = next(notes, {"first": number})["first"]  # the trials before it are known from the start
        earlier = [each for each in trials[: self._first] if each.state.is_finished()]
        placed = [(self._parameters.coordinates(each), self._outcome(each)) for each in earlier]
        known = [Record(0, KNOWN, 0, x, outcome) for x, outcome in placed if x is not None]
        self._heard, self._tickets = {each.number for each in earlier}, dict[int, Ticket]()

        space = self._parameters.space
        evaluator = HostEvaluator(Objective(Host(float)), space)  # Optuna makes the calls
        job = build_job(method, space, Limits(None, budget, None, None), evaluator, maximize=maximize, savable=False)
        job = job._replace(setup=with_starts(job.setup, known))
        run = np.array([self._first], np.int32)
        states = generation.first_states_in_numpy(job.setup, draws.seed_words(seed), run, True)
        self._pipeline = Pipeline(job.setup, states, Ledgers(job, 1, known=known))

    def propose(self, trials: Sequence[FrozenTrial], number: int) -> tuple[dict[str, Any], dict[str, Any]] | None:
        """Catch up with the trials. Return the note and the parameters of the one with this number."""
        for trial in trials:
            if trial.number not in self._heard:
                self._follow(trial)
        if (ticket := self._pipeline.propose(salt=number)) is None:
            return None
        self._tickets[number] = ticket
        note = {"search": self._name, "first": self._first, "ticket": [ticket.batch, ticket.row, ticket.x.tolist()]}
        return note, self._parameters.values(ticket)

    def _follow(self, trial: FrozenTrial) -> None:
        pipeline = self._pipeline
        if trial.number not in self._tickets and (note := self._note_of(trial)):
            self._tickets[trial.number] = pipeline.ticket(*note["ticket"])
            pipeline.claim(self._tickets[trial.number])
        if not trial.state.is_finished():
            return
        self._heard.add(trial.number)
        if ticket := self._tickets.pop(trial.number, None):
            proposed = self._parameters.values(ticket)
            if all(_same(trial.params.get(name, value), value) for name, value in proposed.items()):
                pipeline.hear(ticket, self._outcome(trial))
                return
            pipeline.hear(ticket, Outcome())  # the user fixed some parameter, so the trial was at another point
        if (x := self._parameters.coordinates(trial)) is not None:
            pipeline.claim(ticket := pipeline.ticket(0, SPARE, x))
            pipeline.hear(ticket, self._outcome(trial))

    def _note_of(self, trial: FrozenTrial) -> dict[str, Any] | None:
        note = trial.system_attrs.get(_NOTE)
        return note if note and note["search"] == self._name else None

    def _outcome(self, trial: FrozenTrial) -> Outcome:
        if trial.state == TrialState.COMPLETE:
            excesses = np.maximum(list(getattr(trial, "constraints", {}).values()), 0)  # since Optuna 5
            return Outcome(float(trial.value), float(np.nan_to_num(excesses.sum(), nan=math.inf)))
        return Outcome(self._worst if trial.state == TrialState.PRUNED else math.nan, math.inf)


class _Parameters:
    """Optuna's distributions as a space of four vectors. A choice or a stepped number is searched by its index."""

    def __init__(self, distributions: dict[str, BaseDistribution]) -> None:
        self._distributions: dict[str, Any] = distributions
        self.description = {name: optuna.distributions.distribution_to_json(d) for name, d in distributions.items()}
        self._groups: dict[tuple[bool, bool], dict[str, tuple[Any, Any]]] = {}
        for name, each in self._distributions.items():
            if isinstance(each, CategoricalDistribution):
                kind, limits = (True, False), (0, len(each.choices) - 1)
            elif each.log or each.step is None:
                kind, limits = (isinstance(each, IntDistribution), each.log), (each.low, each.high)
            else:
                kind, limits = (True, False), (0, round((each.high - each.low) / each.step))
            self._groups.setdefault(kind, {})[name] = limits
        self._groups = dict(sorted(self._groups.items()))
        self.space = Space(
            [
                (Integer if is_whole else Real)(
                    [low for low, _ in limits.values()], [high for _, high in limits.values()], log=log
                )
                for (is_whole, log), limits in self._groups.items()
            ]
        )

    def values(self, ticket: Ticket) -> dict[str, Any]:
        """Return the parameters at a ticket's point."""
        values = {}
        for names, vector in zip(self._groups.values(), self.space.decode_in_numpy(ticket.x[None]), strict=True):
            for name, number in zip(names, vector[0].tolist(), strict=True):
                if isinstance(each := self._distributions[name], CategoricalDistribution):
                    number = each.choices[number]
                elif not each.log and each.step is not None:
                    number = min(each.low + number * each.step, each.high)
                values[name] = number
        return values

    def coordinates(self, trial: FrozenTrial) -> np.ndarray | None:
        """Return those of a trial, or None if it lies outside. A parameter that it lacks is put in the middle."""
        point = [np.array(leaf) for leaf in self.space.decode_in_numpy(np.mean(self.space.box, axis=0))]
        for names, vector in zip(self._groups.values(), point, strict=True):
            for place, name in enumerate(names):
                if name in trial.params:
                    each = self._distributions[name]
                    if not each._contains(number := each.to_internal_repr(trial.params[name])):
                        return None
                    is_stepped = getattr(each, "step", None) is not None and not each.log
                    vector[place] = round((number - each.low) / each.step) if is_stepped else number
        return np.asarray(self.space.encode(point))[0]


def _same(first: Any, second: Any) -> bool:
    return first == second or (first != first and second != second)  # a choice may be NaN


def _trials(study: optuna.Study) -> list[FrozenTrial]:
    """List all the trials. A pruner may hand the sampler a study that shows only some."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)
