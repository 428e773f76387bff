"""Find out what a method's results owe to the placing of a benchmark, and what its operators earn."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxswarm.analysis import rounding
from jaxswarm.analysis.significance import RankTest, holm, rank_test
from jaxswarm.api.optimizer import Optimizer
from jaxswarm.audits.findings import ALPHA, LARGE_EFFECT, LARGE_RATIO, Audit
from jaxswarm.audits.trials import PROBLEMS, Trials, error_floor
from jaxswarm.core.checks import whole_number
from jaxswarm.core.draws import Seed
from jaxswarm.core.method import Method
from jaxswarm.engine.compiled.memory import refuse_batches
from jaxswarm.methods.random_search import random_search
from jaxswarm.methods.registry import as_method, name_of
from jaxswarm.studies.definition.outside import Outside

_LEAST_RUNS = 15  # with fewer, hardly any difference could pass the corrected test


class _Contrast(NamedTuple):
    """Two trials, each a contender on a placement, that are compared on every problem."""

    question: str
    first: tuple[str, str]
    second: tuple[str, str]
    least_ratio: float = 1.0


def audit(
    method: str | Method, *, dim: int = 10, runs: int = 40, max_evaluations: int = 20_000, seed: Seed = 0
) -> Audit:
    """Test a method, your own or a `js.outside` one included, for bias and for worth, at equal numbers of evaluations.

    The method runs on six landscapes that are centred, translated with their box, shifted within it, and
    rotated. Random search runs beside it, and so does the method without each of its `operators`. Print the
    result for the findings in words.
    """
    contenders = _contenders(as_method(method))
    dim, runs = whole_number("dim", dim, 2), whole_number("runs", runs, _LEAST_RUNS)
    ours = contenders["random search" if isinstance(method, Outside) else "method"]
    Optimizer(ours, [(0, 1)] * dim, max_evaluations=max_evaluations)  # refuses a bad budget before any work
    refuse_batches(ours, dim, runs)
    trials = {name: Trials(entry, dim, runs, max_evaluations, seed) for name, entry in contenders.items()}
    rows = []
    for question, first, second, least_ratio in _contrasts(list(contenders)[2:]):
        for problem in PROBLEMS:
            a, b = (trials[contender].errors(problem, placement) for contender, placement in (first, second))
            rows.append(
                {"question": question, "problem": problem, "first": ", ".join(first), "second": ", ".join(second)}
                | {"first_median": np.median(a), "second_median": np.median(b), "least_ratio": least_ratio}
                | _test_errors(a, b, problem, dim)._asdict()
            )
    settings: dict[str, float | str] = {
        "dim": dim,
        "runs": runs,
        "max_evaluations": int(max_evaluations),
        "error_floor": error_floor(),
        "precision": jnp.result_type(float).name,
        "seed": seed if isinstance(seed, int) else str(seed),
    }
    return Audit(
        method.name if isinstance(method, Outside) else name_of(method), settings, _add_winners(pd.DataFrame(rows))
    )


def _test_errors(first: np.ndarray, second: np.ndarray, problem: str, dim: int) -> RankTest:
    """Return the rank test of two trials' errors, in which those that differ only by rounding tie."""
    pooled, eps = np.concatenate([first, second]), np.finfo(jnp.result_type(float)).eps
    tolerances = rounding.tolerance(pooled, eps, terms=rounding.cancelled_terms(problem, dim, 0.0))
    return rank_test(*np.split(rounding.tied_ranks(pooled, tolerances), [len(first)]))


def _contenders(method: Method) -> dict[str, Method]:
    """Return the method, random search, and the method without each of its operators, by name."""
    batch = 40 if isinstance(method, Outside) else min(method.batch_size(2), 40)
    contenders = {"method": method, "random search": random_search(batch)}
    ablations = list(_ablations(method))
    for index, (label, ablated) in enumerate(ablations):
        name = f"without {label}"
        if name in contenders:
            name += f" (operator {index + 1})"
        contenders[name] = ablated
    if len(ablations) > 1:
        bare = method
        while ablation := next(_ablations(bare), None):
            bare = ablation[1]
        contenders["without its operators"] = bare
    return contenders


def _ablations(method: Method) -> Iterator[tuple[str, Method]]:
    """Yield each operator's label with the method that lacks it. Those of any method that this one wraps count too."""
    for field in dataclasses.fields(method):
        value = getattr(method, field.name)
        if field.name == "operators":
            for index, operator in enumerate(value):
                yield operator.label, method.replace(operators=(*value[:index], *value[index + 1 :]))
        elif isinstance(value, Method):
            for label, inner in _ablations(value):
                yield label, method.replace(**{field.name: inner})


def _contrasts(ablations: list[str]) -> Iterator[_Contrast]:
    """Yield the comparisons that answer the audit's questions. `ablations` name the contenders that lack operators."""
    # Moving the box too changes nothing at all for an unbiased method. Moving or turning the landscape within
    # its box changes the task a little for any method, so there a difference must be large as well as real.
    yield _Contrast("origin", ("method", "centred"), ("method", "translated"))
    yield _Contrast("centre", ("method", "translated"), ("method", "shifted"), LARGE_RATIO)
    yield _Contrast("axes", ("method", "shifted"), ("method", "rotated"), LARGE_RATIO)
    for placement in ("shifted", "rotated"):
        yield _Contrast("random", ("method", placement), ("random search", placement))
    for ablation in ablations:
        for placement in ("centred", "shifted", "rotated"):
            yield _Contrast("operator", ("method", placement), (ablation, placement))


def _add_winners(evidence: pd.DataFrame) -> pd.DataFrame:
    """Add the columns `p_corrected` and `winner`. A winner's lead is both significant and large."""
    evidence = evidence.assign(p_corrected=holm(evidence["p"]))
    real, ratio = evidence["p_corrected"] < ALPHA, evidence["second_median"] / evidence["first_median"]
    first = real & (evidence["effect"] >= LARGE_EFFECT) & (ratio >= evidence["least_ratio"])
    second = real & (1 - evidence["effect"] >= LARGE_EFFECT) & (1 / ratio >= evidence["least_ratio"])
    return evidence.assign(winner=np.select([first, second], ["first", "second"], "neither"))
