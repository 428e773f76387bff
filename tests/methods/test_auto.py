"""The default method, on problems whose answers come from elsewhere."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js

NIST = Path(__file__).parents[3] / "shared" / "nist"
MODELS = {
    "BoxBOD": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Chwirut2": lambda b, x: jnp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Eckerle4": lambda b, x: b[0] / b[1] * jnp.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
    "Misra1a": lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
    "Rat43": lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Thurber": lambda b, x: (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3),
}


@pytest.mark.quality
@pytest.mark.skipif(not NIST.is_dir(), reason="NIST's nonlinear regression files (StRD) are not beside the checkout")
@pytest.mark.parametrize("name", MODELS)
def test_certified_fits(name, x64):
    text = (NIST / f"{name}.dat").read_text()
    starts = np.array(re.findall(r"b\d+ =\s+(\S+)\s+(\S+)", text), float)
    far = 10 * np.array([max(pair, key=abs) for pair in starts])
    y, x = np.loadtxt(text.splitlines()[60:]).T
    space = js.Real(np.minimum(far, 0), np.maximum(far, 0))
    result = js.minimize(
        lambda b: jnp.sum((MODELS[name](b, x) - y) ** 2), space, runs=5, max_evaluations=20_000 * len(far)
    )
    assert np.median(result.fun) == pytest.approx(float(re.search(r"Sum of Squares:\s+(\S+)", text)[1]), rel=1e-4)


@pytest.mark.quality
@pytest.mark.parametrize("name", ["pressure-vessel", "spring", "gear-train", "lennard-jones"])
def test_designs_with_no_settings(name, x64):
    problem = js.problem(name)
    result = js.minimize(problem, problem.bounds, runs=2)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, problem.f_opt, rtol=1e-4, atol=1e-9)


def test_rotated_and_badly_scaled_without_gradients(dtype):
    problem, scales = js.problem("ellipsoid", 8).rotated(1), np.logspace(-8, 8, 8)
    bounds = js.Real(-scales, 3 * scales)
    assert js.minimize(lambda x: problem(x / scales), bounds, max_evaluations=10_000, polish=False).fun < 1e-8


@pytest.mark.quality
def test_hops_solve_a_separable_multimodal_problem(x64):
    problem = js.problem("rastrigin", 20).shifted(1)
    with_hops, without = (
        js.minimize(problem, problem.bounds, method=js.auto(hops=share), max_evaluations=60_000, polish=False).fun
        for share in (0.08, 0)
    )
    assert with_hops < 0.5 < without


def test_a_subset_of_features_is_found():
    rng = np.random.default_rng(0)
    features, wanted = rng.normal(size=(200, 40)), rng.random(40) < 0.3
    result = js.minimize(
        lambda on: jnp.sum((features @ (on - 1.0 * wanted)) ** 2), js.Binary(40), max_evaluations=10_000
    )
    np.testing.assert_array_equal(result.x, wanted)


def test_the_state_grows_linearly_for_many_variables():
    def size(dim):
        optimizer = js.Optimizer(js.auto(20), [(0, 1)] * dim)
        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(optimizer.init, 0)))

    assert size(5000) < 10 * size(500)
    problem = js.problem("sphere", 2000).shifted(0)
    assert js.minimize(problem, problem.bounds, max_evaluations=2000).fun < 1e-3
