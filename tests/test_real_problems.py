"""Whole tasks, written as a user would write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxswarm as js

pytestmark = pytest.mark.slow


def test_an_ode_is_fitted_to_100_data_sets_at_once():
    import diffrax

    times = jnp.linspace(0, 5, 12)

    def growth(p):
        term = diffrax.ODETerm(lambda t, y, p: p["rate"] * y * (1 - y / p["capacity"]))
        saved = diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 5, 0.25, 0.5, args=p, saveat=saved, max_steps=32).ys

    def fit(data):
        space = {"rate": js.Real(0.1, 4, log=True), "capacity": (1, 20)}
        return js.minimize(lambda p, y: jnp.sum((growth(p) - y) ** 2), space, args=(data,), max_evaluations=3000)

    rate, capacity = np.random.default_rng(0).uniform([0.8, 3], [2, 15], (100, 2)).T[..., None]
    with jax.numpy_rank_promotion("allow"):
        result = jax.vmap(fit)(capacity / (1 + (2 * capacity - 1) * np.exp(-rate * np.asarray(times))))
    np.testing.assert_allclose(result.x["rate"], rate[:, 0], rtol=1e-2)
    np.testing.assert_allclose(result.x["capacity"], capacity[:, 0], rtol=1e-2)


def test_a_scikit_learn_model_is_tuned():
    from sklearn import datasets, model_selection, svm

    data = datasets.make_moons(120, noise=0.15, random_state=0)
    space = {
        "C": js.Real(1e-3, 1e3, log=True),
        "kernel": js.Choice(["linear", "poly", "rbf"]),
        "degree": js.Integer(2, 4),
        "shrinking": js.Binary(),
        "class_weight": js.Choice([None, "balanced"]),
    }

    def accuracy(settings):
        return model_selection.cross_val_score(svm.SVC(**settings), *data, cv=3).mean()

    # About one run in ten misses the best kernel on this budget, so the claim is for the median of five.
    result = js.maximize(js.host(accuracy), space, max_evaluations=160, runs=5)
    assert (result.x["kernel"] == "rbf").sum() >= 3
    for run, value in enumerate(result.fun):
        assert accuracy({name: values[run] for name, values in result.x.items()}) == pytest.approx(value)
    assert np.median(result.fun) >= accuracy({})


def test_a_dispatch_meets_its_demand_at_the_least_cost(x64):
    a, b = np.random.default_rng(0).uniform([0.001, 7], [0.008, 9], (6, 2)).T
    low, high = np.array([150, 100, 50, 50, 80, 20]), np.array([600, 400, 200, 300, 400, 150])

    def output_at(price):  # each unit runs where its marginal cost equals the price
        return np.clip((price - b) / (2 * a), low, high)

    def cost(power):
        return jnp.sum(a * power**2 + b * power)

    best = output_at(optimize.brentq(lambda price: output_at(price).sum() - 1400, 0, 50))
    result = js.minimize(cost, js.Real(low, high), constraints=js.Equal(lambda power: power.sum() - 1400))
    assert result.success
    assert abs(result.x.sum() - 1400) <= 1e-4
    assert float(result.fun) == pytest.approx(float(cost(best)), rel=1e-4)
