"""Outside JAX a search is in float64, and the user's code keeps the user's settings."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxswarm as js
from jaxswarm.backend import settings

BOX = [(-5, 5)] * 2
METHOD = js.qpso(10)
STORED = Path(__file__).parents[1] / "formats" / "2"


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-60), (0, 1e60)])
def test_values_that_float32_cannot_hold_guide_the_search(offset, scale):
    result = js.minimize(js.host(lambda x: offset + scale * np.sum((x - 1) ** 2)), BOX, method=METHOD, runs=2)
    np.testing.assert_allclose(result.x, 1, atol=0.01)
    assert result.best().fun == result.fun.min()
    assert "float32" not in str(result.message)


def test_points_have_all_their_digits():
    bounds = [(1_700_000_050, 1_700_000_050), (1.7e9, 1.7e9 + 10)]
    options = {"method": METHOD, "runs": 2}
    result = js.minimize(js.host(lambda x: abs(x[1] - 1_700_000_003.5)), bounds, **options)
    np.testing.assert_allclose(result.x, [[1_700_000_050, 1_700_000_003.5]] * 2, rtol=0, atol=1e-3)
    known = ([[0.1, 0.2]], [-1.0])
    assert js.minimize(jnp.linalg.norm, BOX, known=known, max_generations=1, **options).x[0].tolist() == [0.1, 0.2]


def test_a_start_in_float32_may_lie_on_a_bound_and_does_not_narrow_the_search():
    calls = []
    fun = js.host(lambda x: calls.append(x) or x @ x)
    js.minimize(fun, [(-1, 0.1)] * 2, x0=jnp.array([0.1, 0]), method=METHOD, runs=2, max_generations=0)
    assert calls[0].tolist() == [0.1, 0]
    js.minimize(fun, x0=jnp.ones(2), method=METHOD, max_generations=0)
    assert (calls[-1] != calls[-1].astype(np.float32)).all()


def test_a_fixed_cost_does_not_shrink_a_front():
    def aims(x):
        return 3e9 + np.sum((x - 1) ** 2), np.sum((x + 1) ** 2)

    front = js.pareto(js.host(aims), BOX, size=20, max_generations=20)
    assert front.valid.all()
    assert (front.fun.min(axis=0) - [3e9, 0] < 0.05).all()


@pytest.mark.parametrize("shortened", [np.float32, lambda value: float(f"{value:.6g}")], ids=["float32", "printed"])
def test_the_polish_finds_the_slopes_of_values_with_few_digits(shortened):
    fun = js.host(lambda x: shortened(1 + np.sum((x - 1) ** 2)))
    searched, polished = (
        js.minimize(fun, BOX, method=js.method("random", population=10), max_evaluations=200, polish=each)
        for each in (False, True)
    )
    assert polished.fun - 1 < 1e-3 < searched.fun - 1


def test_the_users_code_runs_under_the_users_settings(dtype, monkeypatch):
    monkeypatch.setattr(settings, "cpu_device", lambda: "cpu")  # as beside an accelerator
    seen = set()

    def look(*_):
        seen.add((jnp.zeros(()).dtype, jax.default_device.value))
        return 0.0

    def solve(fun, bounds, max_evaluations, seed):
        look()
        fun(bounds[:, 0] + 0.1)

    js.minimize(js.host(look), BOX, method=METHOD, runs=2, max_generations=1, constraints=look, callback=look)
    with pytest.raises(ZeroDivisionError):
        js.minimize(js.host(lambda x: 1 / 0), BOX, method=METHOD, runs=2)
    look()
    assert seen == {(dtype, None)}
    problem = {"name": look, "host": True, "bounds": BOX}
    methods = [METHOD, js.outside(solve)]
    results = js.sweep({"runs": 1, "max_evaluations": 10, "methods": methods, "problems": [problem]})
    assert {precision for precision, _ in seen} == {dtype}
    assert results.points["x"].iloc[1].tolist() == [-4.9, -4.9]


def test_a_study_searches_in_float64_beside_a_jax_objective_in_float32():
    late = {"name": lambda x: abs(x[0] - 1_700_000_003.5) + x[1] ** 2, "label": "late", "host": True}
    late |= {"bounds": [(1.7e9 + 1, 1.7e9 + 10), (-1, 1)], "f_opt": 0, "target_error": 1e-3}
    study = {"runs": 1, "max_evaluations": 1000, "methods": [METHOD], "problems": [late, {"name": "sphere", "dim": 2}]}
    results = js.sweep(study)
    assert results.runs["success"].all()
    assert [results.select(problem=name).environment["precision"] for name in ("late", "sphere")] == [
        "float64",
        "float32",
    ]


@pytest.mark.filterwarnings("ignore:the runs in", "ignore:the objective")
def test_a_cell_that_was_stored_in_float32_grows_in_it_and_a_new_one_does_not(tmp_path):
    folder = shutil.copytree(STORED / "host", tmp_path / "host")
    before = js.load(folder).runs
    methods = [{"name": "qpso", "population": 10, "beta": [0.75, 0.6]}]
    problems = [{"name": "scipy.optimize:rosen", "host": True, "bounds": [-2, 2], "dim": 2}]
    results = js.sweep({"runs": 2, "max_evaluations": 30, "methods": methods, "problems": problems}, folder)
    x = np.stack(results.points["x"])
    assert (x == x.astype(np.float32)).all(axis=1).tolist() == [True, True, False, False]
    assert results.runs["fun"].tolist() == list(map(optimize.rosen, x))
    assert results.runs["fun"][0] == before["fun"].item()
