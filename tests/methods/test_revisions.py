"""One migration serves every method, though its second revision has another state and batch size."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm import parts
from jaxswarm.cli import main
from jaxswarm.core.stored_names import STORED_NAMES
from jaxswarm.formats.checkpoints import Checkpoints

SPHERE = js.problem("sphere", 3)
CALL = {"fun": SPHERE, "bounds": SPHERE.bounds, "max_evaluations": 100, "runs": 2}
STUDY = {"runs": 2, "max_generations": 10, "problems": {"name": "sphere", "dim": 3}}


class Search(parts.Population):
    """Random search about the best point, with one row more than its population."""

    revision = 2

    def batch_size(self, dim):
        return self.population + 1

    def init(self, points, key, context):
        return points, {"radius": jnp.ones((), points.dtype)}

    def update(self, state, batch, key, context):
        points = context.order.best(batch).x[None] + state["radius"] * jax.random.normal(key, batch.x.shape) / 1000
        return points, {"radius": state["radius"] / 2}


SECOND = Search(population=6)


class Search(parts.Population):
    """Its first revision: plain random search."""

    def init(self, points, key, context):
        return points, None

    def update(self, state, batch, key, context):
        return self.sample(key, context.box), None


FIRST = Search(population=6)


def test_a_pin_names_the_current_revision_and_an_older_one_is_refused_with_its_upgrade_step(capsys, float32):
    assert [js.method(name).revision for name in ("auto", "Auto@3", "qpso@1")] == [3, 3, 1]
    for name in ("auto@4", "auto@0", "auto@", "auto@one"):
        with pytest.raises(ValueError, match=r"unknown revision.*has auto@3"):
            js.method(name)
    for name in ("auto", "dcqga", "essqga"):
        with pytest.raises(ValueError, match=f'{name}@1 has been replaced by {name}@[23]. Write "{name}" instead'):
            js.minimize(**CALL, method=f"{name}@1")
    assert main(["audit", "dcqga@1"]) == 2
    assert "has been replaced" in capsys.readouterr().err


def test_a_checkpoint_goes_on_from_its_best_points(tmp_path):
    call = CALL | {"checkpoint": tmp_path / "run", "record": "swarm"}
    before = js.minimize(**call, method=FIRST, callback=lambda result: result.nit == 3)
    with pytest.raises(ValueError, match="differs in method or its settings"):
        js.minimize(**call, method=SECOND.replace(population=7))
    after = js.minimize(**call, method=SECOND)
    assert after.history.nfev[0].tolist() == [6, 12, 18, 24, *range(31, 95, 7)]
    np.testing.assert_allclose(after.history.x[:, 4], np.repeat(before.x[:, None], 7, axis=1), atol=0.01)
    frame = after.to_frame()
    assert frame.groupby("run").head(24)["fun"].tolist() == before.to_frame()["fun"].tolist()
    assert len(frame) == 2 * 94
    with pytest.raises(ValueError, match="its method is revision 2"):
        js.minimize(**call, method=FIRST)


def test_a_run_with_no_room_for_a_larger_batch_stops(tmp_path):
    call = CALL | {"checkpoint": tmp_path / "run", "max_evaluations": 30}
    js.minimize(**call, method=FIRST, callback=lambda result: result.nit == 3)
    after = js.minimize(**call, method=SECOND)
    assert (after.nfev.tolist(), after.status.tolist()) == ([24] * 2, [js.Status.MAX_EVALUATIONS] * 2)


def test_the_journal_of_several_batches_is_kept(tmp_path, monkeypatch):
    values = []

    def simulate(x):
        if len(values) == dies_at:
            raise SystemExit
        values.append(float(SPHERE(x)))
        return values[-1]

    call = CALL | {"fun": js.host(simulate), "checkpoint": tmp_path / "run", "runs": None}
    with monkeypatch.context() as patch:  # the file is written once, as if the process was killed before it was due
        save = Checkpoints.save
        patch.setattr(Checkpoints, "save", lambda self, *given: self.is_begun or save(self, *given))
        dies_at = 20
        with pytest.raises(SystemExit):
            js.minimize(**call, method=FIRST)
    dies_at = None
    after = js.minimize(**call, method=SECOND)
    assert after.history.nfev[:5].tolist() == [6, 12, 18, 20, 27]
    assert after.history.fun[:4].tolist() == [min(values[:count]) for count in (6, 12, 18, 20)]
    assert (after.nfev, after.fun) == (100, min(values))


def test_a_front_keeps_its_points(tmp_path):
    problem = js.problem("zdt1", 3)
    second = js.method("nsga-ii", population=8).replace(revision=2)
    call = {"bounds": problem.bounds, "size": 6, "max_generations": 8, "checkpoint": tmp_path / "run"}
    before = js.pareto(problem, **call, method=second.replace(revision=1), callback=lambda front: front.nit == 4)
    after = js.pareto(problem, **call, method=second)
    np.testing.assert_array_equal(after.history.fun[:5], before.history.fun[:5])
    assert after.nfev == 72
    assert js.indicators.hypervolume(after.fun, [2, 9]) > js.indicators.hypervolume(before.fun, [2, 9])
    assert after.message.endswith("under revision 2.")


@pytest.mark.parametrize("steps", [0, 3])
def test_a_saved_state_goes_on_from_its_best_point_or_from_its_start(steps, tmp_path):
    first, second = (js.Optimizer(method, x0=[4.0, 5.0, 6.0], maximize=True) for method in (FIRST, SECOND))
    state = first.init(0)
    for _ in range(steps):
        state, _ = first.step(state, SPHERE)
    js.save(tmp_path / "state", state)
    restored = js.restore(tmp_path / "state", like=second.init(1))
    np.testing.assert_allclose(second.ask(restored)[0][0], first.result(state).x, atol=0.1)
    stepped, _ = jax.jit(second.step, static_argnums=1, donate_argnums=0)(restored, jnp.sum)
    assert second.result(stepped).nfev == 6 * steps + 7
    assert second.init(0).batch.shape == (7, 3)  # the donation took nothing of the optimiser's


def test_a_folder_keeps_the_runs_of_each_revision_apart(tmp_path):
    before = js.sweep(STUDY | {"methods": FIRST}, tmp_path).runs
    with pytest.raises(ValueError, match="different study"):
        js.sweep(STUDY | {"methods": SECOND.replace(population=7)}, tmp_path)
    for runs in (3, 4):
        after = js.sweep(STUDY | {"methods": SECOND, "runs": runs}, tmp_path).runs
        assert after.groupby(["variant", "revision"]).size().to_dict() == {("Search", 2): runs, ("Search@1", 1): 2}
        assert after[after["revision"] == 1]["fun"].tolist() == before["fun"].tolist()


def test_a_folder_refuses_an_edited_objective_under_a_new_revision_too(tmp_path):
    def study(method, shift):
        problem = {"name": lambda x: jnp.sum(x - shift), "bounds": [(0, 1)] * 2}
        return STUDY | {"methods": method, "problems": problem}

    js.sweep(study(FIRST, 0), tmp_path)
    with pytest.raises(ValueError, match=r"different study.*differs in the objective"):
        js.sweep(study(SECOND, 1), tmp_path)


@pytest.mark.parametrize("name", js.method_names())
def test_every_state_declares_its_stored_names(name):
    def classes(node):
        children = jax.tree.leaves(node, is_leaf=lambda child: child is not node)
        return {type(node)}.union(*(classes(child) for child in children if child is not node))

    state = jax.eval_shape(js.Optimizer(name, SPHERE.bounds).init, 0)._replace(revision=None)
    ours = {kind for kind in classes(state) if inspect.getmodule(kind).__name__.startswith("jaxswarm")}
    assert ours <= STORED_NAMES.keys()
