"""Periodic variables: the two limits are one point, and no wall."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.space.space import Space

ANGLES = js.Real(-np.pi, np.pi, 3, periodic=True)
GOAL = np.array([-3.0, 3.1, -np.pi])
ACROSS = js.Real([2.0, -3.0, 2.2], [2.8, -2.2, 3.0])  # from here the way down leads through the limits


def misalignment(angles):
    return jnp.sum(1 - jnp.cos(angles - GOAL))


def test_coordinates_wrap_into_the_range_and_keep_their_slope(dtype):
    space = Space(js.Real(0, 360, periodic=True))
    points = jnp.array([[0.0], [360], [17.5], [-10], [730], [-720]])
    np.testing.assert_array_equal(space.decode(points), [0, 360, 17.5, 350, 10, 0])
    np.testing.assert_array_equal(jax.vmap(jax.grad(space.decode))(points), np.ones((6, 1)))


FAMILIES = ["auto", "qpso"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=() if name in FAMILIES else pytest.mark.quality) for name in js.method_names()],
)
def test_every_method_passes_through_the_limits(name):
    call = {"init_bounds": ACROSS, "max_evaluations": 6000, "runs": 3, "polish": False, "record": "swarm"}
    result = js.minimize(misalignment, ANGLES, method=name, **call)
    assert (np.abs(result.history.x) <= np.pi).all()
    assert np.median(result.x[:, 0]) < 0
    if name != "random":  # which closes in on nothing. Walls would hold the others to this corner.
        assert np.median(result.fun) < 0.9 * misalignment(np.array([np.pi, -np.pi, np.pi]))


def test_a_period_gives_de_no_immigrant_but_a_spread_does():
    def last_spread(**start):
        bounds = js.Real(-np.pi, np.pi, 2, periodic=True)
        call = {"method": js.de(10), "max_generations": 150, "record": "swarm"}
        return np.ptp(js.minimize(lambda x: jnp.sum(x**2), bounds, **call, **start).history.x[-5:], axis=1).max()

    assert last_spread() < 0.1 < last_spread(x0=np.ones(2), spread=1)


def test_a_descent_passes_through_the_limits_outside_jax():
    seen = []

    def simulator(point):
        seen.append(point["phase"])
        return (point["gain"] - 2) ** 2 - np.cos(point["phase"] + 3)

    bounds = {"gain": (0, 5), "phase": js.Real(-np.pi, np.pi, periodic=True)}
    result = js.minimize(js.host(simulator), bounds, x0={"gain": 1.0, "phase": 9.0}, max_evaluations=150)
    assert seen[0] == pytest.approx(9 - 2 * np.pi)
    assert np.abs(seen).max() <= np.pi
    assert result.x == pytest.approx({"gain": 2, "phase": -3}, abs=1e-4)


def test_a_phase_on_the_limit_has_the_error_that_it_has_elsewhere(x64):
    times = np.linspace(0, 20, 200)
    data = np.sin(times + np.pi) + np.random.default_rng(0).normal(0, 0.1, 200)
    fit = js.least_squares(lambda phase: jnp.sin(times + phase) - data, js.Real(-np.pi, np.pi, periodic=True))
    assert np.pi - abs(fit.x) < 0.03
    assert fit.x_stderr == pytest.approx(np.sqrt(fit.fun / 199 / np.sum(np.cos(times + fit.x) ** 2)), rel=1e-3)


@pytest.mark.slow
def test_a_front_spans_the_limits():
    front = js.pareto(lambda a: (-jnp.cos(a - 2.8), -jnp.cos(a + 2.8)), js.Real(-np.pi, np.pi, periodic=True))
    angles = np.asarray(front.x)[np.asarray(front.valid)]
    assert (np.abs(angles) > 2.79).all()
    assert np.mean(angles > 0) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (js.Real(1, 2, log=True, periodic=True), "neither log nor step"),
        (js.Real(0, 360, step=1, periodic=True), "neither log nor step"),
        (js.Real(0, None, periodic=True), "a period must be finite"),
        (js.Real(1, 1, periodic=True), "a period must be finite and above 0"),
    ],
)
def test_what_cannot_be_periodic_is_refused(variable, cause):
    with pytest.raises(ValueError, match=cause):
        Space({"angle": variable})
