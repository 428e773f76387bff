"""A run is no success where its values could not show the optimum, and a correct run gets no hint of that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js

BOX = [(-5, 5)] * 3
PSO = {"method": js.pso(20), "max_generations": 300, "runs": 8}


def bowl(x, offset, scale):
    return offset + scale * jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(("offset", "scale"), [(1e6, 1.0), (-1e7, 1.0), (1e9, 1.0), (1e12, 1.0), (1.0, 1e-7)])
def test_a_bowl_that_float32_flattens_is_no_success(offset, scale):
    result = js.minimize(bowl, BOX, args=(offset, scale), **PSO)
    assert not result.success.any()
    assert all("jax_enable_x64" in message for message in result.message)
    assert not any("target" in message for message in result.message)


@pytest.mark.parametrize(("offset", "scale"), [(0.0, 1.0), (1.5, 1.0), (-300.0, 1.0), (1e9, 1e8), (1e-20, 1e-20)])
def test_a_bowl_that_it_resolves_gets_no_hint(offset, scale):
    result = js.minimize(bowl, BOX, args=(offset, scale), **PSO)
    np.testing.assert_allclose(result.x, 1, atol=0.01)
    assert result.success.all()
    assert not any("float32" in message for message in result.message)


def test_a_good_start_may_be_refined_in_a_region_where_values_differ_little():
    assert js.minimize(bowl, x0=[1.01, 1, 1], spread=0.02, args=(10.0, 1.0), **PSO).success.all()
    assert not js.minimize(bowl, x0=[1.01, 1, 1], spread=0.02, args=(1e4, 1.0), **PSO).success.any()


def test_float64_resolves_more_and_has_its_own_limit(x64):
    assert js.minimize(bowl, BOX, args=(1e9, 1.0), **PSO).success.all()
    lost = js.minimize(bowl, BOX, args=(1e16, 1.0), **PSO).best()
    assert not lost.success
    assert lost.message.endswith("Subtract the offset.")


def test_a_variable_with_few_floats_in_its_range_is_no_success():
    assert not js.minimize(bowl, [(1.7e9, 1.7e9 + 600), *BOX[1:]], args=(0.0, 1.0), **PSO).success.any()


def test_equal_values_are_a_success_only_where_constraints_or_a_target_judge():
    assert not js.minimize(bowl, BOX, args=(2.0, 0.0), **PSO).success.any()
    assert js.minimize(bowl, BOX, args=(2.0, 0.0), target=2, **PSO).success.all()
    assert js.minimize(bowl, BOX, args=(2.0, 0.0), constraints=lambda x, *_: x[0], **PSO).success.all()


def test_equal_values_in_a_discrete_space_are_no_success():
    assert not js.minimize(bowl, js.Integer(0, 1000, 3), args=(2.0, 0.0), **PSO).success.any()


def test_a_start_at_the_optimum_is_a_success_where_most_values_are_nan():
    assert js.minimize(lambda x: jnp.sum(x - jnp.log(x)), BOX, x0=[1.01, 1, 1], **PSO).success.all()


def test_exact_steps_on_a_large_value_are_a_success():
    result = js.minimize(lambda x: 1e5 + jnp.sum(jnp.abs(jnp.round(x))), BOX, **PSO)
    assert result.success.all()
    np.testing.assert_array_equal(result.fun, 1e5)


def test_a_traced_input_that_would_be_refused_is_no_success():
    @jax.jit
    def solve(x0, high, inertia):
        options = {"x0": x0, "spread": 1.0, "method": js.pso(20, inertia=inertia), "max_generations": 20}
        return js.minimize(bowl, js.Real(-5, high, 3), args=(0.0, 1.0), **options)

    start = np.zeros(3)
    assert solve(start, 5.0, 0.7).success
    for inputs in (
        (np.array([0, np.nan, 0]), 5.0, 0.7),
        (start, np.nan, 0.7),
        (start, -6.0, 0.7),
        (start, 5.0, np.nan),
    ):
        result = solve(*inputs)
        assert (result.success, result.status) == (False, js.Status.INVALID)


def test_an_optimizer_that_began_at_a_traced_nan_stays_no_success():
    optimizer = js.Optimizer("pso", BOX, x0=np.zeros(3), spread=1.0)
    state = jax.jit(lambda x0: optimizer.init(0, x0=x0))(np.full(3, np.nan))
    assert not optimizer.result(optimizer.step(state, jnp.sum)[0]).success


def valley(x, offset, bend):
    """Rosenbrock's function in two variables. With no bend, its floor is flat."""
    return offset + 100 * (x[1] - x[0] ** 2) ** 2 + bend * (1 - x[0]) ** 2


@pytest.mark.parametrize(("offset", "limit"), [(1e6, 5), (1e5, 2)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_valley_that_float32_flattens_is_no_success(offset, limit, sign):
    search = js.minimize if sign > 0 else js.maximize
    result = search(lambda x: sign * valley(x, offset, 1.0), [(-limit, limit)] * 2, **PSO)
    error = np.abs(result.x - 1).max(axis=1) / (2 * limit)
    assert (error > 0.006).any()
    assert not result.success[error > 0.006].any()


def test_a_valley_that_is_flat_is_a_success_anywhere_on_its_floor():
    assert js.minimize(valley, [(-5, 5)] * 2, args=(1e5, 0.0), **PSO).success.all()
