"""Derivatives of results, against those worked out by hand, and of an `Optimizer`, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxswarm as js

BOX = [(-5, 5)] * 2
PSO = {"method": js.pso(20), "max_generations": 200}


def least(a, **options):
    """The least of |x|^2 - a (x0 + x1) + a is a - a^2 / 2, at x = a / 2."""
    return js.minimize(lambda x, a: jnp.sum(x**2 - a * x) + a, BOX, args=(a,), **PSO | options)


def test_fun_has_the_slope_of_the_least_value():
    assert jax.grad(lambda a: least(a).fun)(3.0) == pytest.approx(-2, abs=0.01)
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: least(a, runs=2).best().fun)))(jnp.array([0.5, 3.0]))
    np.testing.assert_allclose(slopes, [0.5, -2], atol=0.01)
    assert jax.jacfwd(jax.jit(lambda a: least(a).fun))(3.0) == pytest.approx(-2, abs=0.01)


def test_the_slope_reaches_a_closure_and_the_bounds_when_maximising():
    def most(data):
        """The first variable stops at its wall: -(1 - data[1])^2 + data[0]^2."""
        bounds = {"held": js.Real(data[1], 9, log=True), "free": js.Real(-data[1], data[1])}
        return js.maximize(lambda p: data[0] ** 2 - (p["held"] - 1) ** 2 - p["free"] ** 2, bounds, **PSO).fun

    np.testing.assert_allclose(jax.grad(most)(jnp.array([3.0, 2.5])), [6, -3], atol=0.01)


def test_the_slope_is_true_at_a_kink():
    """That of a fit by least absolute deviations is the solution of the dual linear program."""

    def least_deviations(y):
        return js.minimize(lambda p: jnp.sum(jnp.abs(p[0] + p[1] * np.array([0, 1, 2, 3, 1.5]) - y)), BOX, **PSO).fun

    y = np.array([0, 1.4, 1.5, 3, 1.6])
    rows = np.column_stack([np.ones(5), [0, 1, 2, 3, 1.5]])
    dual = optimize.linprog(-y, A_eq=rows.T, b_eq=[0, 0], bounds=(-1, 1)).x
    np.testing.assert_allclose(jax.grad(least_deviations)(y), dual, atol=0.01)


def test_the_slope_is_true_at_a_kink_under_a_constraint():
    rows = np.column_stack([np.ones(5), [0, 1, 2, 3, 1.5]])

    def least_deviations(y):
        return js.minimize(lambda p: jnp.sum(jnp.abs(rows @ p - y)), BOX, constraints=lambda p: p[1] - 0.6, **PSO).fun

    def by_linear_program(y):
        limits = np.block([[rows, -np.eye(5)], [-rows, -np.eye(5)]])
        bounds = [(None, None), (None, 0.6)] + [(0, None)] * 5
        return optimize.linprog([0, 0, 1, 1, 1, 1, 1], limits, np.concatenate([y, -y]), bounds=bounds).fun

    y = np.array([0, 1.4, 1.5, 3, 1.6])
    slopes = optimize.approx_fprime(y, by_linear_program, 1e-4)
    np.testing.assert_allclose(jax.grad(least_deviations)(y), slopes, atol=0.01)


def test_under_constraints_the_slope_is_true_or_refused():
    def solved(a, b):
        """With x0 + x1 >= b, the least of a |x|^2 is a b^2 / 2."""
        return js.minimize(lambda x: a * jnp.sum(x**2), BOX, constraints=lambda x: b - jnp.sum(x), **PSO)

    assert jax.grad(lambda a, b: solved(a, b).fun)(3.0, 2.0) == pytest.approx(2, abs=0.02)
    with pytest.raises(ValueError, match="constraints"):
        jax.grad(jax.jit(lambda b: solved(3.0, b).fun))(2.0)
    assert jax.grad(jax.jit(lambda b: b + solved(3.0, b).x[0]))(2.0) == 1


def test_an_objective_that_jax_cannot_differentiate_is_refused_only_where_fun_is_needed():
    def solved(a):
        like = jax.ShapeDtypeStruct((), np.float32)
        shift = lambda a: jax.pure_callback(np.sin, like, a, vmap_method="expand_dims")  # noqa: E731
        return js.minimize(lambda x: jnp.sum(x**2) + shift(a), BOX, method=js.pso(4), max_generations=2)

    assert jax.grad(lambda a: a + solved(a).x[0])(1.0) == 1
    with pytest.raises(ValueError, match="cannot differentiate the objective"):
        jax.grad(lambda a: solved(a).fun)(1.0)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jax.grad(lambda a: least(a).fun), "second derivative"),
        (lambda a: least(a, record="best").history.fun[3], "history"),
        (lambda a: least(1.0, method=js.pso(20, inertia=a)).fun, "js.Optimizer"),
        (lambda a: js.minimize(js.noisy(lambda key, x: a * x[0]), BOX, **PSO).fun, "noisy"),
        (lambda a: js.pareto(lambda x: a * x, BOX, max_generations=2).fun[0, 0], "front"),
    ],
)
def test_any_other_derivative_is_refused(function, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(jax.grad(function), 0.5)


def test_forward_mode_gives_nan_for_an_unknown_derivative():
    assert np.isnan(jax.jacfwd(lambda a: least(a, record="best").history.fun[3])(0.5))


def last_mean(method, shift=0.0):
    optimizer = js.Optimizer(method, [(-5, 5)] * 3, max_generations=20)

    def step(state, _):
        return optimizer.step(state, lambda x: jnp.sum((x - 1 - shift) ** 2))

    return jax.lax.scan(step, optimizer.init(0), length=6)[1].values[-1].mean()


@pytest.mark.parametrize("name", ["pso", "pso-co", "spso-2011", "qpso", "de"])
def test_an_optimizer_has_the_derivative_along_its_path(name, x64):
    def loss(moves):
        """The first move scales every setting, and the second shifts the objective."""
        method = jax.tree.map(lambda setting: setting * (0.97 + moves[0]), js.method(name, population=8))
        return last_mean(method, moves[1])

    with_slopes = jax.jit(jax.value_and_grad(loss))
    differences = [(with_slopes(step)[0] - with_slopes(-step)[0]) / 2e-7 for step in 1e-7 * np.eye(2)]
    assert np.abs(differences).min() > 0.01
    np.testing.assert_allclose(with_slopes(np.zeros(2))[1], differences, rtol=1e-4)


@pytest.mark.parametrize("name", ["auto", "cma-es", "dcqga"])
def test_a_method_whose_moves_have_no_derivative_says_so(name):
    with pytest.raises(ValueError, match="have no derivative"):
        jax.eval_shape(jax.grad(lambda shift: last_mean(name, shift)), 0.0)
