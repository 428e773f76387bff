"""Every way to run shares one order, one stopping rule and one test of success."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.engine.rules import Limits
from jaxswarm.parts import Fitness, Order

BOX = [(-5, 5)] * 2
METHOD = js.qpso(10)


def rank(value, violation):
    """The order as the manual words it: NaN last, then by violation, then by value."""
    return (1, 0, 0) if math.isnan(value) else (0, violation, value)


def test_the_order_is_the_same_for_python_numpy_and_jax():
    random = np.random.default_rng(0)
    values = random.choice([np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -3.0], (2, 300))
    violations = random.choice([0.0, 0.5, 2.0, np.inf], (2, 300))
    a, b = map(Fitness, values, violations)
    pairs = list(zip(*(zip(*(leaf.tolist() for leaf in each), strict=True) for each in (a, b)), strict=True))
    expected = [rank(*first) < rank(*second) for first, second in pairs]
    assert [Order().better(Fitness(*first), Fitness(*second)) for first, second in pairs] == expected
    assert Order().better(a, b).tolist() == Order().better(*jax.device_put((a, b))).tolist() == expected
    in_order = sorted(range(300), key=lambda row: rank(*pairs[row][0]))
    assert Order().argsort(a).tolist() == Order().argsort(jax.device_put(a)).tolist() == in_order


def test_the_best_of_several_runs_outside_jax_is_chosen_in_64_bits():
    result = js.minimize(js.host(np.sum), BOX, method=METHOD, runs=3, max_generations=0)
    close = result.replace(fun=1 + np.array([3e-13, 1e-13, 2e-13]))
    assert close.best().x.tolist() == result.x[1].tolist()


@pytest.mark.parametrize(
    ("counts", "value", "violation", "expected"),
    [
        ((99, 8, 4), 2.0, 0.0, "RUNNING"),
        ((100, 8, 4), 2.0, 0.0, "MAX_EVALUATIONS"),
        ((100, 9, 4), 2.0, 0.0, "MAX_GENERATIONS"),
        ((100, 9, 5), 2.0, 0.0, "PATIENCE"),
        ((100, 9, 5), 1.0, 0.0, "TARGET"),
        ((0, 0, 0), 1.0, 0.1, "RUNNING"),
        ((0, 0, 0), math.nan, 0.0, "RUNNING"),
    ],
)
def test_the_stopping_rule_is_the_same_for_python_numpy_and_jax(counts, value, violation, expected):
    inputs = Limits(9, 100, 1.0, 5), Fitness(value, violation), *counts
    for status in (Limits.status, lambda *each: Limits.status(*jax.tree.map(np.asarray, each)), jax.jit(Limits.status)):
        assert js.Status(int(status(*inputs))).name == expected


def test_patience_waits_for_the_tolerance_in_an_asynchronous_run_too():
    """No point is better than the first, and an equality keeps the tolerance above zero for most of the budget."""
    options = {"method": js.method("random", population=10), "max_evaluations": 400, "patience": 3}
    options |= {"x0": [0.0, 0.0], "constraints": js.Equal(lambda x: x[0])}
    with ThreadPoolExecutor(1) as pool:
        found = [
            js.minimize(js.host(lambda x: x @ x, pool, asynchronous=each), BOX, **options) for each in (False, True)
        ]
    assert [result.status for result in found] == [js.Status.PATIENCE] * 2
    assert found[0].nfev == found[1].nfev > 0.8 * 400


def test_under_noise_a_success_beats_its_target_by_two_standard_errors():
    def sampling(fun, bounds, max_evaluations, seed):
        while True:
            fun(np.zeros(2))

    noise = js.noisy(lambda key, x: jax.random.normal(key) + 0 * jnp.sum(x))
    study = {"runs": 30, "max_evaluations": 300, "target": 0.0, "problems": {"name": noise, "bounds": BOX}}
    runs = js.sweep(study | {"methods": [METHOD, js.outside(sampling)]}).runs
    assert runs["success"].tolist() == (runs["fun"] + 2 * runs["stderr"] <= 0).tolist()
    assert ((runs["fun"] <= 0) & ~runs["success"]).groupby(runs["method"]).any().all()
