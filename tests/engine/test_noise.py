"""The answer of a noisy run is the point that the evidence supports, with an unbiased value and its error."""

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import jaxswarm as js

BOX = [(-3, 3)] * 6


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def noisy_bowl(key, x):
    return bowl(x) + jax.random.normal(key)


@pytest.mark.quality
def test_the_default_finds_a_noisy_bowls_floor_and_knows_its_error():
    result = js.minimize(js.noisy(noisy_bowl), BOX, max_evaluations=60_000, runs=40)
    assert np.median(bowl(result.x)) < 0.05
    assert stats.kstest((result.fun - bowl(result.x)) / result.stderr, "norm").pvalue > 0.01
    assert (result.nfev <= 60_000).all()
    assert "stderr" in repr(result)


@pytest.mark.parametrize(
    "method", ["pso", js.l_shade(30), js.qpso(5, updating="immediate")], ids=["pso", "shade", "one"]
)
def test_any_methods_value_is_unbiased(method):
    result = js.maximize(
        js.noisy(lambda key, x: -noisy_bowl(key, x)), BOX, method=method, max_evaluations=3001, runs=60
    )
    assert stats.kstest((result.fun + bowl(result.x)) / result.stderr, "norm").pvalue > 0.01
    assert (result.nfev <= 3001).all()


@pytest.mark.quality
def test_pass_or_fail_trials_find_the_least_chance_of_failure():
    trial = js.noisy(lambda key, x: 1.0 * (jax.random.uniform(key) < 0.05 + 0.5 * (x[0] - 0.3) ** 2))
    assert np.quantile(np.abs(js.minimize(trial, [(-1, 1)], runs=20).x - 0.3), 0.9) < 0.1


@pytest.mark.quality
def test_slight_noise_does_not_cost_the_deepest_valley():
    problem = js.problem("rastrigin", 4).shifted(2)
    fun = js.noisy(lambda key, x: problem(x) + 0.01 * jax.random.normal(key))
    assert np.median(jax.vmap(problem)(js.minimize(fun, problem.bounds, runs=10).x)) < 0.01


def test_the_value_is_the_mean_of_the_last_calls_and_only_they_have_keys_of_their_own(tmp_path):
    calls = []

    def fun(key, x):
        calls.append((tuple(key.tolist()), x, bowl(x) + 5 * np.random.default_rng(key).normal()))
        return calls[-1][-1]

    call = {"method": js.pso(10), "max_evaluations": 1500, "constraints": lambda x: x[0] - 0.5, "record": "swarm"}
    result = js.minimize(js.host(js.noisy(fun, shared=True)), BOX, **call)
    keys, points, values = zip(*calls, strict=True)
    assert len(calls) == result.nfev == 1500
    assert [len(set(keys[start : start + 10])) for start in range(0, 300, 10)] == [1] * 30
    assert len(set(keys[-40:]) - set(keys[:-40])) == 40
    assert (np.array(points[-40:]) == result.x[None]).all()
    assert (result.fun, result.stderr) == pytest.approx((np.mean(values[-40:]), stats.sem(values[-40:])), rel=1e-4)
    assert result.x[0] <= 0.5
    np.testing.assert_array_equal(result.history.x.reshape(-1, 6), points)

    again = js.noisy(js.host(fun), shared=True)
    js.minimize(again, BOX, **call, checkpoint=tmp_path / "run", callback=lambda result: result.nit == 144)
    with pytest.raises(ValueError, match="differs in shared keys"):
        js.minimize(js.noisy(js.host(fun)), BOX, **call, checkpoint=tmp_path / "run")
    chex.assert_trees_all_equal(js.minimize(again, BOX, **call, checkpoint=tmp_path / "run"), result)


def test_luck_does_not_reach_a_target_and_patience_ends_with_a_check():
    call = {"fun": js.noisy(noisy_bowl), "bounds": BOX, "method": "qpso", "max_evaluations": 20_000, "runs": 8}
    assert not js.minimize(**call, target=-1.0).success.any()
    reached = js.minimize(**call, target=3.0)
    assert (reached.status == js.Status.TARGET).all()
    assert (bowl(reached.x) < 3).all()
    tired = js.minimize(**call, patience=5)
    assert (tired.status == js.Status.PATIENCE).all()
    assert (np.abs(tired.fun - bowl(tired.x)) < 4 * tired.stderr).all()


def test_a_run_with_no_room_for_a_check_says_so():
    result = js.minimize(js.noisy(noisy_bowl), BOX, method="qpso", max_generations=0)
    assert np.isnan(result.stderr)
    assert "noise may flatter" in result.message
    assert js.minimize(bowl, BOX, method="qpso", max_generations=0).stderr == 0


def test_an_optimizer_agrees_with_minimize(x64):
    fun, call = js.noisy(noisy_bowl, shared=True), {"bounds": BOX, "method": js.qpso(20), "max_generations": 40}
    expected = jax.jit(lambda: js.minimize(fun, **call, record=None))()
    optimizer = js.Optimizer(**call, noisy=True)
    state = jax.lax.scan(lambda state, _: optimizer.step(state, fun), optimizer.init(0), length=41)[0]
    chex.assert_trees_all_close(optimizer.result(state), expected, rtol=1e-6)


def test_an_optimizer_refuses_noise_that_it_would_not_check():
    optimizer = js.Optimizer("qpso", BOX)
    with pytest.raises(ValueError, match="noisy=True"):
        optimizer.step(optimizer.init(0), js.noisy(noisy_bowl))


@pytest.mark.parametrize("rows", ["shared", "mostly shared", "fresh in a check"])
def test_a_told_error_is_honest_where_a_batch_shares_its_noise(rows):
    optimizer = js.Optimizer(js.qpso(20), BOX, max_generations=99, noisy=True)

    def generation(state, key):
        x, state = optimizer.ask(state)
        own = jax.random.normal(key, (20,))
        share = {"shared": 0.0, "mostly shared": 0.3, "fresh in a check": optimizer.is_check(state)}[rows]
        return optimizer.tell(state, bowl(x) + share * own + (1 - share) * own[0])[0], None

    def run(key):
        return optimizer.result(jax.lax.scan(generation, optimizer.init(key), jax.random.split(key, 100))[0])

    result = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 200))
    assert 0.88 < np.mean(np.abs(result.fun - bowl(result.x)) < 2 * result.stderr) < 1
