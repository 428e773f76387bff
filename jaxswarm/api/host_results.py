"""Complete the result of a run outside JAX with what only its ledgers know."""

import math
from typing import cast

import numpy as np

from jaxswarm.api.front import Front
from jaxswarm.api.result import Calls, Result
from jaxswarm.engine.host.ledgers import Ledgers
from jaxswarm.engine.job import Job
from jaxswarm.engine.rules import Status
from jaxswarm.objective.host import HostEvaluator, widened
from jaxswarm.space.space import Space


def with_calls(result: Result | Front, job: Job, ledgers: Ledgers) -> Result | Front:
    """Return the result of all runs in 64 bits, with their failures and any list of their calls."""
    if ledgers.first_error:
        failures = np.array([ledger.failures for ledger in ledgers])
        result = result.replace(_failures=failures, _first_error=ledgers.first_error)
    if isinstance(result, Result):
        records_swarm = result.history is not None and result.history.values is not None
        if records_swarm and not _is_in_history(result, job, ledgers):
            result = result.replace(_calls=_calls(ledgers, job.setup.space))
    return widened(result)


def _is_in_history(result: Result, job: Job, ledgers: Ledgers) -> bool:
    """Tell whether the first rows of the history's batches are all the calls, and all that is known of them."""
    is_cut_short = np.isin(result.status, [Status.INTERRUPTED, Status.MAX_TIME]).any()
    is_asynchronous = cast(HostEvaluator, job.evaluator).objective.asynchronous
    return not (job.constrained or job.polish or ledgers.reuses or is_asynchronous or is_cut_short)


def _calls(ledgers: Ledgers, space: Space) -> Calls:
    made = [[record for record in ledger.records if not record.outcome.barred] for ledger in ledgers]
    shape = len(made), max(map(len, made))
    x = np.tile(np.asarray(space.box.low), (*shape, 1))
    numbers = np.full((2, *shape), math.nan)
    for run, records in enumerate(made):
        for index, record in enumerate(records):
            x[run, index] = record.x
            numbers[:, run, index] = record.outcome[:2]
    return Calls(space.decode_in_numpy(x), *numbers)
