"""What runs is what the user's objective, derivative rule or part computes now."""

import gc
import random
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm import parts

BOX = [(-5, 5)] * 2
FIRST_BATCH = {"method": js.method("random", population=4), "max_generations": 0}


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def jitted(settings):
    return jax.jit(lambda x: jnp.sum(x) + settings["offset"])


def scanned(settings):
    def body(total, entry):
        return total + entry + settings["offset"] / 2, None

    return lambda x: jax.lax.scan(body, 0.0, x)[0]


def branched(settings):
    def branch(x):
        return jnp.sum(x) + settings["offset"]

    return lambda x: jax.lax.cond(x[0] > 0, branch, branch, x)


@pytest.mark.parametrize("build", [jitted, scanned, branched])
def test_an_inner_function_reads_the_present_value_for_us_and_for_its_owner(build, compiles):
    settings = {"offset": 10.0}
    fun = build(settings)
    before = js.minimize(fun, BOX, **FIRST_BATCH)
    compiles.clear()
    js.minimize(fun, BOX, **FIRST_BATCH)
    assert not compiles
    settings["offset"] = 30.0
    assert js.minimize(fun, BOX, **FIRST_BATCH).fun == pytest.approx(before.fun + 20)
    settings["offset"] = 50.0
    assert fun(before.x) == pytest.approx(before.fun + 40)


def test_an_array_that_is_changed_in_place_is_seen_inside_a_jit():
    data = np.zeros(2)

    def fun(x):
        return jax.jit(lambda z: jnp.sum(z + data))(x)

    before = js.minimize(fun, BOX, **FIRST_BATCH).fun
    data += 10
    assert js.minimize(fun, BOX, **FIRST_BATCH).fun == pytest.approx(before + 20)


def test_a_jitted_objective_does_not_keep_its_data_alive_or_compile_for_each(compiles):
    def fit(data):
        js.minimize(jax.jit(lambda x: jnp.sum((x[0] * data - 1) ** 2)), BOX, **FIRST_BATCH)
        return weakref.ref(data)

    first, second = (jax.device_put(np.full(1000, value, np.float32)) for value in (1, 2))
    reference = fit(first)
    compiles.clear()
    fit(second)
    del first
    gc.collect()
    assert reference() is None
    assert not compiles


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_mended_derivative_rule_is_used(kind):
    def polished(slope):
        if kind == "jvp":
            square = jax.custom_jvp(lambda x: x * x)
            square.defjvps(lambda tangent, _, x: slope * x * tangent)
        else:
            square = jax.custom_vjp(lambda x: x * x)
            square.defvjp(lambda x: (x * x, x), lambda x, cotangent: (slope * x * cotangent,))
        options = {"method": js.method("random", population=4), "max_evaluations": 200, "polish": True}
        return js.minimize(lambda x: jnp.sum(square(x - 1)), BOX, **options).fun

    assert polished(0.0) > 1e-3
    assert polished(2.0) < 1e-8


@pytest.mark.parametrize("draw", [np.random.normal, random.random, lambda: np.random.default_rng().normal(size=2)])
def test_an_objective_that_draws_while_it_is_traced_is_refused(draw):
    with pytest.raises(ValueError, match=r"js\.noisy.*js\.host"):
        js.minimize(lambda x: bowl(x + draw()), BOX, **FIRST_BATCH)


def test_an_objective_may_make_the_same_data_each_time():
    assert js.minimize(lambda x: bowl(x + np.random.default_rng(0).normal(size=2)), BOX, **FIRST_BATCH).success


def swarm_that_goes(where):
    class Jump(parts.Motion):
        def move(self, state, particles, key, context):
            return jnp.zeros_like(particles.current.x) + where(), state

    return parts.Swarm(Jump(), population=4)


def last_points(method):
    return js.minimize(bowl, BOX, method=method, max_generations=1, record="swarm").history.x[-1]


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit], ids=["plain", "jitted"])
def test_a_motion_reads_the_present_value(wrap, compiles):
    settings = {"place": 1.0}
    method = swarm_that_goes(wrap(lambda: settings["place"]))
    np.testing.assert_array_equal(last_points(method), 1)
    settings["place"] = 3.0
    np.testing.assert_array_equal(last_points(method), 3)
    compiles.clear()
    js.minimize(bowl, BOX, method=method, max_generations=1, record="swarm")
    assert not compiles


def test_an_initializer_reads_the_present_array_in_a_study_and_in_an_optimizer():
    place = np.zeros(2)
    method = js.pso(4, initializer=lambda key, n, box: jnp.tile(place, (n, 1)))
    study = {"runs": 1, "max_generations": 0, "methods": [{"name": method, "label": "mine"}]}
    study["problems"] = [{"name": "sphere", "dim": 2}]
    for value in (1, 3):
        place[:] = value
        assert js.sweep(study).runs["fun"].tolist() == [2 * value**2]
        optimizer = js.Optimizer(method, BOX)
        np.testing.assert_array_equal(optimizer.ask(optimizer.init(0))[0], value)


def test_a_motion_that_draws_with_numpy_is_refused():
    with pytest.raises(ValueError, match=r"parts\.draws"):
        last_points(swarm_that_goes(lambda: np.random.normal(size=(4, 2))))


@pytest.mark.parametrize("fun", [bowl, js.host(np.sum)], ids=["compiled", "host"])
def test_a_motion_that_gives_only_nan_is_no_success(fun):
    result = js.minimize(fun, BOX, method=swarm_that_goes(lambda: jnp.array([[0, np.nan]])), max_generations=50)
    assert (result.success, result.status, result.nit) == (False, js.Status.INVALID, 0)
    assert "only NaN" in result.message


def test_the_usual_mistakes_in_a_motion_are_explained():
    class Forgetful(parts.Motion):
        def move(self, state, particles, key, context):
            return particles.current.x

    class Branching(parts.Motion):
        stays: bool = True

        def move(self, state, particles, key, context):
            return (particles.current.x if self.stays else particles.personal_best.x), state

    with pytest.raises(TypeError, match=r"Forgetful\.move must return its points and its state"):
        last_points(parts.Swarm(Forgetful(), population=2))
    with pytest.raises(TypeError, match=r"parts\.static"):
        last_points(parts.Swarm(Branching(), population=2))
