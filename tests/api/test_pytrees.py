"""Equinox and Flax models as a start, as a space and in args."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm.objective.evaluator import compile_objective
from jaxswarm.objective.functions import Objective
from jaxswarm.space.space import Space

INPUTS = np.linspace(-1, 1, 8, dtype=np.float32)[:, None]
QUICK = {"method": js.pso(16), "max_generations": 40}


def equinox_model(seed=0):
    import equinox as eqx

    mlp = eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, use_final_bias=False, key=jax.random.key(seed))
    return eqx.nn.Sequential([eqx.nn.Lambda(mlp), eqx.nn.Dropout(0.5, inference=True), eqx.nn.Dropout(0.0)])


def error_of(predict):
    return jnp.mean((jnp.stack([predict(x) for x in INPUTS[::3]]) - 2 * INPUTS[::3] - 1) ** 2)


def equinox_net():
    return types.SimpleNamespace(make=equinox_model, loss=error_of)


def nnx_net():
    from flax import nnx

    class Net(nnx.Module):
        def __init__(self, rngs):
            self.hidden = nnx.Linear(1, 3, rngs=rngs)
            self.out = nnx.Linear(3, 1, rngs=rngs)
            self.dropout = nnx.Dropout(0.1, rngs=rngs)
            self.activation = jnp.tanh

        def __call__(self, x):
            return self.out(self.dropout(self.activation(self.hidden(x))))

    return types.SimpleNamespace(make=lambda seed=0: Net(nnx.Rngs(seed)), loss=lambda net: error_of(nnx.clone(net)))


def linen_net():
    from flax import linen

    module = linen.Sequential([linen.Dense(3), jnp.tanh, linen.Dense(1)])
    return types.SimpleNamespace(
        make=lambda seed=0: module.init(jax.random.key(seed), INPUTS[0]),
        loss=lambda params: error_of(lambda x: module.apply(params, x)),
    )


@pytest.fixture(params=["equinox", "linen", "nnx"])
def net(request):
    """A way to make a model from a seed, and its loss."""
    return {"equinox": equinox_net, "linen": linen_net, "nnx": nnx_net}[request.param]()


def is_array(leaf):
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def is_float_array(leaf):
    return is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)


def assert_like(found, model):
    """Assert that `found` is `model`, apart from the values of its float arrays."""
    assert jax.tree.structure(found) == jax.tree.structure(model)
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(model), strict=True):
        if is_float_array(old):
            assert (new.shape, new.dtype) == (old.shape, old.dtype)
        else:
            assert jnp.all(new == old) if is_array(old) else new is old or (type(new), new) == (type(old), old)


@pytest.mark.parametrize(("net", "role"), [("equinox", "space"), ("nnx", "x0")], indirect=["net"])
def test_a_model_is_fitted_and_comes_back_as_a_model(net, role):
    model = net.make()
    space = jax.tree.map(lambda leaf: js.Real(-3, 3, leaf.shape) if is_float_array(leaf) else leaf, model)
    result = js.minimize(net.loss, space if role == "space" else None, x0=model, spread=0.5, **QUICK)
    assert_like(result.x, model)
    assert float(net.loss(result.x)) == pytest.approx(float(result.fun), abs=1e-5)
    assert result.fun < net.loss(model) / 10


def test_a_model_in_args_keeps_its_settings_and_new_weights_compile_nothing(net, compiles):
    evaluate = jax.jit(lambda evaluator, x: evaluator.evaluate_one(np.zeros(2, np.uint32), x).value)
    for model, expected in [(model, float(net.loss(model))) for model in map(net.make, range(2))]:
        compiles.clear()
        objective = Objective(lambda x, model: x * net.loss(model), args=(model,))
        value = evaluate(compile_objective(objective, Space(js.Real(0, 9))), np.float32(2))
        assert float(value) == pytest.approx(2 * expected, rel=1e-5)
    assert not compiles


def test_runs_constraints_records_and_printing_keep_the_other_leaves():
    model = equinox_model()

    def too_large(model):
        return jnp.abs(model[0].fn.layers[1].weight) - 1

    result = js.minimize(error_of, x0=model, constraints=too_large, runs=2, record="swarm", **QUICK)
    best = result.best()
    assert_like(best.x, model)
    assert best.fun < error_of(model) / 10
    assert (too_large(best.x) <= 0).all()
    assert result.history.x[0].fn.activation is jnp.tanh
    assert result.history.x[0].fn.layers[0].weight.shape == (2, 41, 16, 3, 1)
    assert "Dropout" in repr(result)


def test_models_are_fitted_under_jit_and_vmap():
    import equinox as eqx

    models = eqx.filter_vmap(equinox_model)(jnp.arange(2))
    result = eqx.filter_jit(eqx.filter_vmap(lambda model: js.minimize(error_of, x0=model, **QUICK)))(models)
    np.testing.assert_allclose(eqx.filter_vmap(error_of)(result.x), result.fun, atol=1e-5)
    assert (result.fun < eqx.filter_vmap(error_of)(models) / 10).all()


def test_the_host_gets_every_leaf_and_a_checkpoint_resumes(tmp_path):
    x0 = {"w": np.ones(2), "f": np.square, "name": "a", "mask": np.arange(2) < 1, "key": jax.random.key(1), "no": None}

    seen = []

    def loss(p):
        seen.append((p["name"], p["no"], p["key"].dtype.name))
        return p["f"](p["w"] - 3 * p["mask"]).sum()

    def run(**options):
        limit = js.host(lambda p: p["f"](p["w"][0]) - 4)
        return js.minimize(js.host(loss), x0=x0, constraints=limit, **QUICK, **options)

    whole = run()
    assert set(seen) == {("a", None, "key<fry>")}
    assert run(checkpoint=tmp_path / "run", callback=lambda result: bool(result.nit == 5)).nit == 5
    resumed = pickle.loads(pickle.dumps(run(checkpoint=tmp_path / "run")))
    np.testing.assert_allclose(whole.x["w"], [2, 0], atol=0.2)
    assert (resumed.x["w"].tolist(), resumed.x["f"]) == (whole.x["w"].tolist(), np.square)


def test_an_optimizer_starts_from_other_weights_and_its_state_is_saved(tmp_path):
    import equinox as eqx

    optimizer = js.Optimizer(js.pso(16), None, x0=equinox_model(0), spread=0.1)
    other = equinox_model(1)
    state = optimizer.init(0, x0=other)
    values = eqx.filter_vmap(error_of)(optimizer.ask(state)[0])
    assert float(values[0]) == pytest.approx(float(error_of(other)), rel=1e-5)
    js.save(tmp_path / "state", optimizer.tell(state, values)[0])
    result = optimizer.result(js.restore(tmp_path / "state", optimizer.init(0)))
    assert_like(result.x, other)
    assert result.fun == values.min()


@pytest.mark.parametrize(
    ("leaf", "kind"),
    [
        (1, "an integer"),
        (np.array([1, 2]), "an integer"),
        (np.uint8(1), "an integer"),
        (1j, "complex"),
        (np.ones(2, complex), "complex"),
    ],
)
def test_a_number_in_x0_that_cannot_be_searched_is_not_held_in_silence(leaf, kind):
    with pytest.raises(ValueError, match=rf"x0\['a'\] is {kind}"):
        js.Optimizer("qpso", x0={"a": leaf, "b": np.zeros(2)})
