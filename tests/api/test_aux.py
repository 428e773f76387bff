"""A second output: `has_aux` and `from_aux`, and what an `Optimizer`'s `info` says of its search."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxswarm as js

BOX = [(0.5, 5), (0.5, 5)]
STRESS = js.from_aux(lambda aux: aux["stress"] - 2)  # so the least mass is 4, at (2, 2)
PSO = {"method": js.pso(10), "max_evaluations": 200}


def beam(x):
    return x[0] + x[1], {"stress": 8 / (x[0] * x[1]), "shape": x * 2}


class Simulator:
    """It gives text too, and writes into the same array at every call."""

    def __init__(self, fails_at=None):
        self.calls = 0
        self.fails_at = fails_at
        self._buffer = np.zeros(2)

    def __call__(self, x):
        if self.calls == self.fails_at:
            raise RuntimeError("the power has failed")
        self.calls += 1
        self._buffer[:] = 2 * x
        return x[0] + x[1], {
            "stress": 8 / (x[0] * x[1]),
            "shape": self._buffer,
            "mode": "wide" if x[0] > x[1] else "tall",
        }


def assert_belongs(aux, x):
    x = np.asarray(x)
    np.testing.assert_allclose(aux["stress"], 8 / (x[..., 0] * x[..., 1]), 1e-6)
    np.testing.assert_allclose(aux["shape"], 2 * x, 1e-6)


@pytest.mark.parametrize("options", [PSO, PSO | {"engine": "xla", "runs": 2}, {"max_evaluations": 1000}])
def test_a_compiled_objective_gives_it_at_the_answer_and_in_the_frame(options):
    result = js.minimize(beam, BOX, has_aux=True, constraints=STRESS, record="swarm", **options)
    assert_belongs(result.aux, result.x)
    assert np.all(result.aux["stress"] <= 2 + 1e-6)
    np.testing.assert_allclose(result.fun, 4, 0.1 if "method" in options else 1e-4)
    frame = result.to_frame()
    assert list(frame)[-3:] == ["fun", "violation", "stress"]
    np.testing.assert_allclose(frame["stress"], 8 / frame["x[0]"] / frame["x[1]"], 1e-5)
    assert "stress" in repr(result)


def test_it_passes_through_jit_and_vmap_and_has_no_derivative():
    def solve(scale):
        return js.maximize(lambda x: (-scale * beam(x)[0], beam(x)[1]), BOX, has_aux=True, **PSO)

    result = jax.jit(jax.vmap(solve))(jnp.ones(3))
    assert_belongs(result.aux, result.x)
    with pytest.raises(ValueError, match="aux has no derivative"):
        jax.grad(lambda scale: solve(scale).aux["stress"])(1.0)


@pytest.mark.parametrize(
    "constraint",
    [
        STRESS,
        js.Equal(STRESS),
        [lambda x: x[0] - 4, optimize.NonlinearConstraint(js.from_aux(lambda aux: aux["stress"]), 0, 2)],
    ],
)
def test_a_simulator_is_called_once_for_each_point_in_the_polish_too(constraint):
    simulator = Simulator()
    options = {"constraints": constraint, "max_evaluations": 400, "record": "swarm"}
    result = js.minimize(js.host(simulator), BOX, has_aux=True, **options)
    assert result.njev > 0
    assert simulator.calls == result.nfev
    assert result.fun == pytest.approx(4, rel=1e-3)
    assert_belongs(result.aux, result.x)
    frame = result.to_frame()
    assert len(frame) == simulator.calls
    assert frame["stress"].dtype == float
    assert ((frame["mode"] == "wide") == (frame["x[0]"] > frame["x[1]"])).all()


@pytest.mark.parametrize("way", [{"asynchronous": True}, {}, {"vectorized": True}])
def test_workers_and_whole_batches_give_it_for_each_run(way):
    calls = []

    def simulate(x):
        calls.extend(np.atleast_2d(x))
        return x.sum(axis=-1), {"stress": 8 / x.prod(axis=-1), "shape": 2 * x}

    with ThreadPoolExecutor(3) as pool:
        result = js.minimize(js.host(simulate, pool, **way), BOX, has_aux=True, constraints=STRESS, runs=2, **PSO)
    assert len(calls) == result.nfev.sum() == 400
    assert_belongs(result.aux, result.x)
    assert_belongs(result.best().aux, result.best().x)
    assert (result.aux["stress"] <= 2).all()


def test_a_failed_call_is_infeasible_and_leaves_a_gap_in_the_frame():
    def fragile(x):
        return beam(x) if x[0] < 3 else np.nan if x[1] < 3 else 1 // 0

    options = {"has_aux": True, "constraints": STRESS, "record": "swarm"}
    result = js.minimize(js.host(fragile, errors="skip"), BOX, **options, **PSO)
    frame = result.to_frame()
    assert frame["stress"].isna().any()
    assert (frame["stress"].isna() == (frame["x[0]"] >= 3)).all()
    assert (frame["stress"].isna() == np.isinf(frame["violation"])).all()


@pytest.mark.parametrize("wrap", [lambda fun: fun, js.host])
def test_a_front_has_it_for_each_row(wrap):
    front = js.pareto(
        wrap(lambda x: ((x[0], x[1]), beam(x)[1])), BOX, has_aux=True, constraints=STRESS, size=8, max_generations=4
    )
    assert_belongs(front.aux, front.x)
    assert (front.to_frame()["stress"] <= 2 + 1e-6).all()


@pytest.mark.parametrize("wrap", [lambda fun: fun, js.host])
def test_under_noise_it_is_that_of_the_chosen_point(wrap, tmp_path):
    def noisy(key, x):
        luck = np.random.default_rng(key).normal() if wrap is js.host else jax.random.normal(key)
        return ((x - 2) ** 2).sum() + luck, beam(x)[1]

    for _ in range(2):  # the second is read from the file
        options = {"method": js.pso(10), "max_evaluations": 600, "checkpoint": tmp_path / "run"}
        result = js.minimize(js.noisy(wrap(noisy)), BOX, has_aux=True, **options)
        assert_belongs(result.aux, result.x)


@pytest.mark.parametrize("wrap", [lambda fun: fun, js.host])
def test_a_fit_has_it_beside_its_residuals(wrap):
    fit = js.least_squares(wrap(lambda x: (x - 2, beam(x)[1])), BOX, has_aux=True, max_evaluations=60)
    assert_belongs(fit.aux, fit.x)
    np.testing.assert_allclose(fit.residuals, 0, atol=1e-5)


def test_a_checkpoint_keeps_it_whole_and_holds_no_pickle(tmp_path):
    options = {"has_aux": True, "constraints": STRESS, "record": "swarm", **PSO}
    whole = js.minimize(js.host(Simulator()), BOX, **options)
    simulator = Simulator(fails_at=135)
    with pytest.raises(RuntimeError, match="power") as raised:
        js.minimize(js.host(simulator), BOX, **options, checkpoint=tmp_path / "run")
    assert_belongs(raised.value.result.aux, raised.value.result.x)
    simulator.fails_at = None
    resumed = js.minimize(js.host(simulator), BOX, **options, checkpoint=tmp_path / "run")
    assert simulator.calls == 200 + 2
    assert resumed.to_frame().equals(whole.to_frame())
    np.testing.assert_equal(resumed.aux, whole.aux)
    assert all(array.dtype != object for array in np.load(tmp_path / "run", allow_pickle=False).values())


def test_what_cannot_be_stored_is_refused_after_one_call_and_only_by_a_checkpoint(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        return x[0], {"log": [1, {"solver": simulate}]}

    with pytest.raises(TypeError, match=r"aux\['log'\]\[1\]\['solver'\] is a function"):
        js.minimize(js.host(simulate), BOX, has_aux=True, checkpoint=tmp_path / "run", **PSO)
    assert len(calls) == 1
    assert js.minimize(js.host(simulate), BOX, has_aux=True, **PSO).aux["log"][1]["solver"] is simulate


def test_known_points_may_bring_theirs():
    known = [np.array([2.0, 2.0])], [4.0], [beam(np.array([2.0, 2.0]))[1]]
    options = {"has_aux": True, "constraints": STRESS, **PSO}
    result = js.minimize(js.host(beam), BOX, known=known, **options)
    assert result.fun == 4
    assert_belongs(result.aux, result.x)
    with pytest.raises(ValueError, match=r"known=\(xs, values, auxes\)"):
        js.minimize(js.host(beam), BOX, known=known[:2], **options)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: js.minimize(beam, BOX), "has_aux=True"),
        (lambda: js.minimize(js.host(beam), BOX, **PSO), "has_aux=True"),
        (lambda: js.minimize(js.host(lambda x: (1.0, 2.0)), BOX, **PSO), "has_aux=True"),
        (lambda: js.minimize(js.host(lambda x: (x[:, 0], {"a": x}), vectorized=True), BOX, **PSO), "has_aux=True"),
        (lambda: js.pareto(lambda x: (x, {"a": 1}), BOX), "has_aux=True"),
        (lambda: js.minimize(jnp.sum, BOX, constraints=STRESS), "has_aux=True"),
        (lambda: js.minimize(jnp.sum, BOX, has_aux=True), r"return \(value, aux\)"),
        (lambda: js.minimize(lambda x: (x[0], "fine"), BOX, has_aux=True), "aux is a str"),
        (
            lambda: js.minimize(beam, BOX, constraints=optimize.NonlinearConstraint(STRESS, 0, 1, keep_feasible=True)),
            "keep_feasible",
        ),
    ],
)
def test_a_misuse_is_named(call, named):
    with pytest.raises((TypeError, ValueError), match=named):
        call()


def test_a_study_takes_it():
    problem = {"name": beam, "bounds": BOX, "has_aux": True, "constraints": STRESS}
    runs = js.sweep({"problems": [problem], "methods": ["de"], "runs": 2, "max_evaluations": 3000}).runs
    np.testing.assert_allclose(runs["fun"], 4, 1e-2)


def test_a_step_gives_it_for_each_point():
    opt = js.Optimizer(js.pso(10), BOX, constraints=STRESS)
    state = opt.init(0)
    points, _ = opt.ask(state)
    _, info = jax.jit(lambda state: opt.step(state, beam, has_aux=True))(state)
    assert_belongs(info.aux, points)
    assert info.violation == 0
    with pytest.raises(TypeError, match="Use step"):
        opt.tell(state, jnp.zeros(10))


def test_info_has_the_centre_and_the_spread_of_the_next_points():
    opt = js.Optimizer(js.qpso(10), {"w": js.Real(-1, 1, shape=3), "b": (0, 2)})
    state, info = opt.step(opt.init(0), lambda p: jnp.sum(p["w"] ** 2) + p["b"])
    points, _ = opt.ask(state)
    jax.tree.map(lambda centre, each: np.testing.assert_allclose(centre, each.mean(axis=0), 1e-5), info.centre, points)
    assert info.spread == pytest.approx(
        np.sqrt(np.var(np.column_stack(list(points.values())), axis=0).mean()), rel=1e-5
    )
    assert not info.is_check


def test_info_says_which_batches_were_checks_and_those_move_no_centre():
    opt = js.Optimizer(js.qpso(10), BOX, noisy=True, max_evaluations=1000)
    noisy = js.noisy(lambda key, x: jnp.sum(x) + jax.random.normal(key))

    def step(state, _):
        after, info = opt.step(state, noisy)
        return after, (opt.is_check(state), info)

    _, (was_check, info) = jax.lax.scan(step, opt.init(0), length=100)
    np.testing.assert_array_equal(info.is_check, was_check)
    assert 5 < was_check.sum() < 30
    np.testing.assert_array_equal(np.diff(info.centre, axis=0).any(axis=1), ~was_check[1:])
