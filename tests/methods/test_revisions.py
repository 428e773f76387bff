"""Stored work goes on under the revision that began it, though a second one has another state and batch size."""

import inspect
import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm import parts
from jaxswarm.core.stored_names import STORED_NAMES
from jaxswarm.methods import registry
from jaxswarm.methods.revisions import recipe

SPHERE = js.problem("sphere", 3)
CALL = {"fun": SPHERE, "bounds": SPHERE.bounds, "max_generations": 10, "runs": 2}
STUDY = {"runs": 2, "max_generations": 10, "methods": "random", "problems": {"name": "sphere", "dim": 3}}


class Narrowing(parts.Population):
    """Random search that closes in on the best point, with one row more than its population."""

    def batch_size(self, dim):
        return self.population + 1

    def init(self, points, key, context):
        return points, {"radius": jnp.ones((), points.dtype)}

    def update(self, state, batch, key, context):
        points = context.best.x[None] + state["radius"] * jax.random.normal(key, batch.x.shape)
        return points, {"radius": state["radius"] / 2}


@recipe(revision=2)
def second(population=6, *, initializer="uniform"):
    return Narrowing(population=population, initializer=initializer)


@pytest.fixture
def release(monkeypatch):
    """Calling it brings out revision 2 of `random`."""
    return lambda: monkeypatch.setitem(registry.RECIPES, "random", (*registry.RECIPES["random"], second))


def test_a_plain_name_is_the_newest_and_a_number_names_an_older_one(release):
    release()
    assert [js.method(name).revision for name in ("random", "random@2", "Random@1")] == [2, 2, 1]
    assert js.Optimizer("random@1", SPHERE.bounds).batch_size == 40
    for name in ("random@3", "random@0", "random@", "random@one"):
        with pytest.raises(ValueError, match="has random@1, random@2"):
            js.method(name)


def test_a_checkpoint_goes_on_under_its_own(release, tmp_path):
    path, unbroken = tmp_path / "run", js.minimize(**CALL, method="random")
    js.minimize(**CALL, method="random", checkpoint=path, callback=lambda result: result.nit == 3)
    assert json.loads(np.load(path)["header"].item())["jaxswarm"] == js.__version__
    release()
    with pytest.raises(ValueError, match="its method is revision 1"):
        js.minimize(**CALL, method="random@2", checkpoint=path)
    chex.assert_trees_all_equal(js.minimize(**CALL, method="random", checkpoint=path), unbroken)
    assert js.minimize(**CALL, method="random", checkpoint=tmp_path / "new").nfev.tolist() == [77, 77]


def test_a_saved_state_goes_on_under_its_own(release, tmp_path):
    def stepped(optimizer, state):
        return jax.lax.scan(lambda state, _: optimizer.step(state, SPHERE), state, length=3)[0]

    first = js.Optimizer("random", SPHERE.bounds)
    js.save(tmp_path / "state", state := stepped(first, first.init(0)))
    expected = first.result(stepped(first, state))
    release()
    newest, pinned = (js.Optimizer(name, SPHERE.bounds) for name in ("random", "random@2"))
    for _ in range(2):  # saved again, it is still of revision 1
        js.save(tmp_path / "state", state := js.restore(tmp_path / "state", like=newest.init(1)))
    assert (len(newest.ask(state)[0]), len(newest.ask(newest.init(0))[0])) == (40, 7)
    chex.assert_trees_all_equal(newest.result(stepped(newest, state)), expected)
    with pytest.raises(ValueError, match="its method is revision 1"):
        js.restore(tmp_path / "state", like=pinned.init(0))
    with pytest.raises(ValueError, match="this state is from revision 1"):
        pinned.ask(state)


def test_a_folder_gains_seeds_and_problems_under_its_own(release, tmp_path):
    grown = STUDY | {"runs": 4, "problems": {"name": "sphere", "dim": 3, "max_generations": [10, 5]}}
    expected = js.sweep(grown).runs
    js.sweep(STUDY, tmp_path)
    release()
    pd.testing.assert_frame_equal(js.sweep(grown, tmp_path).runs, expected)
    both = js.sweep(grown | {"methods": ["random@1", "random@2"]}, tmp_path).runs
    assert both.groupby("variant")["revision"].max().to_dict() == {"random@1": 1, "random@2": 2}
    assert both[both["revision"] == 1]["fun"].tolist() == expected["fun"].tolist()
    assert set(js.sweep(STUDY).runs["revision"]) == {2}


def test_a_users_own_revision_keeps_two_versions_apart(tmp_path):
    later = type("Narrowing", (Narrowing,), {"revision": 2})(population=6)
    js.minimize(**CALL, method=Narrowing(population=6), checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="its method is revision 1"):
        js.minimize(**CALL, method=later, checkpoint=tmp_path / "run")
    js.sweep(STUDY | {"methods": Narrowing(population=6)}, tmp_path / "out")
    with pytest.raises(ValueError, match="different study"):
        js.sweep(STUDY | {"methods": later}, tmp_path / "out")


@pytest.mark.parametrize("name", js.method_names())
def test_revisions_count_up_keep_their_settings_and_declare_their_stored_names(name):
    def classes(node):
        children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
        return {type(node)}.union(*(classes(child) for child in children if child is not node))

    settings = set()
    for number in range(1, len(registry.RECIPES[name]) + 1):
        method = js.method(f"{name}@{number}")
        assert method.revision == number
        assert settings <= (settings := set(registry.setting_names(f"{name}@{number}")))
        state = jax.eval_shape(js.Optimizer(method, SPHERE.bounds).init, 0)._replace(revision=None)
        ours = {kind for kind in classes(state) if inspect.getmodule(kind).__name__.startswith("jaxswarm")}
        assert ours <= STORED_NAMES.keys()
