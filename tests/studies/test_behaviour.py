"""What a study keeps along its runs, against the whole histories that `minimize` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxswarm as js
from jaxswarm import parts
from jaxswarm.studies.definition.study import read_study
from jaxswarm.studies.execution.hits import Hits

SPHERE = js.problem("sphere", 3).shifted(1)
ENTRY = {"name": "sphere", "dim": 3, "shift": 1}


def spread(points):
    points = np.asarray(points, float)
    return np.linalg.norm(points - points.mean(axis=0), axis=1).mean()


def sweep(method, record, problem=ENTRY, out=None, **limits):
    study = {"runs": 1, "methods": method, "problems": problem, "record": record, "engine": "xla"}
    results = js.sweep(study | (limits or {"max_generations": 9}), out)
    assert results.failures.empty
    return results


def batches_of(method, **limits):
    """Return each batch of a run, as its points and their values, without the rows that were not evaluated."""
    seen = []

    def fun(x):
        seen.append(x)
        return float(np.sum((x - 1) ** 2))

    problem = {"name": js.host(fun), "bounds": [-5, 5], "dim": 3}
    curves = sweep(method, ["diversity"], problem, **limits).curves.dropna()
    points = np.split(np.array(seen), curves["nfev"][:-1])
    return curves["diversity"].to_numpy(), [(x, np.sum((x - 1) ** 2, axis=1)) for x in points]


@pytest.mark.parametrize("engine", ["xla", "kernel"])
def test_diversity_is_that_of_the_particles_and_beta_that_of_the_schedule(engine):
    method = js.method("qpso-cauchy", population=8)
    curves = sweep(method, ["Diversity", "beta"], max_generations=9, engine=engine).curves
    history = js.minimize(
        SPHERE, SPHERE.bounds, method=method, max_generations=9, record="swarm", engine=engine
    ).history
    assert curves["diversity"].tolist() == pytest.approx([spread(x[:8]) for x in history.x], rel=1e-3)
    assert curves["beta"].tolist() == pytest.approx(np.linspace(1, 0.5, 10))


def test_the_diversity_of_a_differential_evolution_is_that_of_its_members():
    found, batches = batches_of(js.de(6))
    members, values = batches[0]
    expected = []
    for trials, tried in batches:
        members = np.where((tried <= values)[:, None], trials, members)
        values = np.minimum(tried, values)
        expected.append(spread(members))
    assert found == pytest.approx(expected)


def test_the_diversity_of_shrinking_islands_is_that_of_all_their_live_particles():
    swarm = js.qpso(js.linear(6, 2), operators=[parts.Mutation(parts.Cauchy(0.1), count=1)])
    found, batches = batches_of(js.islands(parts.OppositionStart(swarm), 2), max_evaluations=100)
    assert len(batches[0][0]) > len(batches[-2][0])
    assert found[:-1] == pytest.approx([spread(x[:-2]) for x, _ in batches[:-1]])


class Shrinking(parts.Motion):
    """Halves each particle's distance from the centre, and reports what it has counted and seen."""

    def init(self, positions, context):
        return jnp.zeros(())

    def move(self, state, particles, key, context):
        x = particles.current.x
        return x - parts.value_of(Half(), context) * (x - x.mean(axis=0)[None]), state + 1

    def report(self, state, context):
        return {"moves": state, "first": context.particles.current.x[:, 0]}


class Half(parts.Schedule):
    def at(self, context):
        return jnp.where(context.particles.diversity() > 0, 0.5, jnp.nan)


@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_a_users_part_reports_its_own_numbers_and_a_schedule_sees_the_swarm(updating):
    method = parts.Swarm(Shrinking(), population=4, updating=updating)
    curves = sweep(method, ["moves", "first", "diversity"], max_rounds=5).curves
    rounds = curves[curves["nfev"] % 4 == 0] if updating == "deferred" else curves[curves["nfev"] % 4 == 1][1:]
    assert rounds["moves"].tolist() == list(range(len(rounds)))
    assert rounds["diversity"].tolist() == pytest.approx(rounds["diversity"].iloc[0] * 0.5 ** rounds["moves"], rel=1e-4)
    assert np.ptp(rounds["first"]) < 1e-4


def test_a_record_changes_no_run_and_can_be_added_to_a_folder(tmp_path):
    plain = sweep("qpso", [], out=tmp_path).runs
    with pytest.warns(UserWarning, match="qpso lack a record of diversity.*--redo qpso"):
        grown = js.sweep(
            {"runs": 2, "methods": "qpso", "problems": ENTRY, "record": "diversity", "max_generations": 9}, tmp_path
        )
    assert grown.curves.groupby("run")["diversity"].count().tolist() == [0, 10]
    assert sweep("qpso", "diversity").runs["fun"].tolist() == pytest.approx(plain["fun"].tolist(), rel=1e-4)
    assert js.stats.exploration(tmp_path)["exploration"].between(1, 99).all()


def test_a_name_that_no_method_reports_is_refused_before_any_work():
    study = {"methods": ["qpso", "l-shade", "cso"], "problems": "sphere"}
    with pytest.raises(ValueError, match=r"'betta', which no method here reports.*beta, diversity, mutation, recomb"):
        js.plan(study | {"record": ["betta"]})
    with pytest.raises(ValueError, match="cannot take the name 'fun'"):
        js.plan(study | {"record": ["fun"]})
    with pytest.raises(ValueError, match="record is a list of names"):
        js.plan(study | {"record": True})


@pytest.mark.parametrize("name", [*js.method_names(), *js.method_names(pareto=True)[1:]])
def test_every_method_has_a_diversity(name):
    from jaxswarm.engine.generation import reported_names
    from jaxswarm.studies.execution.groups import Machine
    from jaxswarm.studies.execution.scheduling import schedule

    problem = "sphere" if name in js.method_names() else "zdt1"
    study = read_study({"methods": name, "problems": problem, "engine": "xla"})
    ((group,), _) = schedule(study, Machine.here("runs"))
    assert "diversity" in reported_names(group.job.setup, False)


@pytest.mark.parametrize("maximize", [False, True])
def test_hits_are_the_first_batches_on_each_target_in_any_chunks(maximize):
    rng = np.random.default_rng(0)
    errors = np.minimum.accumulate(10 ** (rng.normal(np.linspace(3, -14, 300), 1, (4, 300))), axis=1)
    errors[1, :20] = np.nan
    errors[2, 250:] = -np.geomspace(1e-6, 1, 50)
    entry = {"name": lambda x: x[0], "bounds": [[0, 1]], "f_opt": 0, "maximize": maximize}
    hits = Hits([read_study({"methods": "pso", "problems": entry}).cells[0].case] * 4)
    counts = 7 * np.arange(1, 301)
    for start, stop in ((0, 1), (1, 100), (100, 300)):
        hits.add((-errors if maximize else errors)[:, start:stop], counts[start:stop], start)
    found = hits.columns(np.array([299, 299, 299, 150]))["hit_nfev"].to_pylist()
    targets = 10 ** (np.arange(-60, 40) / 5)
    for own, last, nfev in zip(errors, [299, 299, 299, 150], found, strict=True):
        reached = own[: last + 1, None] <= np.append(targets, -targets)
        assert nfev == sorted(set(counts[reached.argmax(axis=0)[reached.any(axis=0)]]))


@pytest.mark.parametrize("n", [1, 2000])
def test_the_chaotic_start_follows_the_logistic_map_and_never_sticks(n, dtype):
    box = parts.Box(jnp.zeros(20), jnp.ones(20))
    z = np.asarray(js.pso(initializer="chaotic").initializer(jax.random.key(0), n, box))
    assert z.shape == (n, 20)
    assert len(np.unique(z[0])) == 20
    assert np.isclose(z[1:], 4 * z[:-1] * (1 - z[:-1]), atol=1e-6).sum() >= 0.999 * z[1:].size
    assert not (z[1:] == z[:-1]).any()
