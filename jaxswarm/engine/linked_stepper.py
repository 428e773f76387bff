"""The stepper whose loop is compiled once for all objectives, and the choice between it and a fused one.

The two may round differently. So the choice rests on the call alone, and never on timing or on what
is compiled already.
"""

import functools
import math
from concurrent.futures import Future
from typing import Any, cast

import jax
import numpy as np

from jaxswarm.backend import linking
from jaxswarm.backend.platform import brief_options, loop_options
from jaxswarm.engine.compiled import loop
from jaxswarm.engine.generation import State
from jaxswarm.engine.recording import Recording, Rows
from jaxswarm.engine.setup import Setup
from jaxswarm.engine.steppers import LOOPS, MOST_STEPS, ParallelStepper, Stepper, compile_beside
from jaxswarm.objective.evaluator import CompiledEvaluator
from jaxswarm.objective.linked import Batches, LinkedEvaluator, can_link

BRIEF = 4096
"""Batches, whose calls through Python take under a second."""

_HOPEFUL = 16 * BRIEF  # batches, for a run that is likely to stop long before. Every default budget is within it.
_LARGE = 2**20  # coordinates


def plain_stepper(
    setup: Setup, evaluator: CompiledEvaluator, runs: int, recording: Recording, may_stop: bool, saves: bool
) -> Stepper:
    """Return the stepper for a plain call. One brief run of a method that is slow to compile is linked.

    `may_stop` says that the run need not spend its budget, and `saves` that a checkpoint needs its states.
    """
    is_brief = (setup.limits.most_batches(setup.sizes) or math.inf) <= (_HOPEFUL if may_stop else BRIEF)
    if runs == 1 and is_brief and setup.method._bulky and can_link(evaluator):
        return LinkedStepper(setup, evaluator, recording.for_chunks(setup, 1), 1)
    in_place = not saves and runs * setup.batch_size * setup.space.box.dim >= _LARGE
    return ParallelStepper(setup, evaluator, runs, recording, in_place)


class LinkedStepper(Stepper):
    """Runs a loop that knows no objective, and calls one that is compiled by itself.

    `own` is given in a study, where the objective's program is to serve other methods too.
    """

    def __init__(
        self,
        setup: Setup,
        evaluator: CompiledEvaluator,
        recording: Recording,
        runs: int,
        own: loop.Own | None = None,
    ) -> None:
        problem, self._own = (setup.space, evaluator), own or loop.SHARED
        if mixed := self._own.problem:
            problem, self._own = (mixed[0], mixed[-1]), self._own.without_objectives()
        self._objective = functools.partial(Batches, problem, runs, setup.batch_size, own is not None, bool(mixed))
        stand_in = LinkedEvaluator(evaluator.constrained, evaluator.noisy)
        self._shared = jax.device_put((setup.with_every_limit().in_coordinates(), stand_in))
        options = (
            brief_options(loop.work(setup, stand_in, runs)) if setup.method._bulky else loop_options("cpu", True, True)
        )
        self._function = LOOPS.of((self._shared, self._own), options, recording=recording)
        self._programs: tuple[Future[Any], Batches] | None = None
        self.longest = recording.rows if recording.kind else MOST_STEPS

    def place(self, states: State) -> State:
        if self._programs is None:
            lowered = self._function.lower(*self._shared, states, np.int32(0), self._own)
            self._programs = compile_beside(lowered), self._objective()
        return states

    def advance(self, placed: State, steps: int) -> tuple[State, Rows]:
        program, objective = cast(Any, self._programs)
        return linking.run(program.result(), objective, *self._shared, placed, np.int32(steps), self._own)
