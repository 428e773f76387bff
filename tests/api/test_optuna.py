"""The sampler for Optuna."""

import inspect
import math
import pickle
import threading

import numpy as np
import pytest

import jaxswarm as js

optuna = pytest.importorskip("optuna")
optuna.logging.set_verbosity(optuna.logging.ERROR)

METHOD = js.qpso(10)


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + (trial.suggest_float("y", -5, 5) - 2) ** 2


def study_of(objective, trials, method=METHOD, n_jobs=1, planned=150, **options):
    sampler = js.optuna.Sampler(method, max_evaluations=planned)
    study = optuna.create_study(sampler=sampler, load_if_exists=True, study_name="mine", **options)
    study.optimize(objective, trials, n_jobs=n_jobs, catch=ZeroDivisionError)
    return study


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


def test_its_arguments_are_the_published_ones():
    parameters = inspect.signature(js.optuna.Sampler).parameters.values()
    assert {each.name: each.default for each in parameters} == {"method": "auto", "seed": 0, "max_evaluations": None}


def test_it_converges_in_both_directions_alike():
    lowest, highest = study_of(bowl, 150), study_of(lambda trial: -bowl(trial), 150, direction="maximize")
    assert points(lowest) == points(highest)
    assert lowest.best_value < 1e-3


def test_failed_pruned_and_infeasible_trials_are_avoided():
    def fragile(trial):
        value, (x, y) = bowl(trial), trial.params.values()
        if y > 1:
            trial.report(-99, 0)
            raise optuna.TrialPruned
        if hasattr(trial, "set_constraint"):
            trial.set_constraint("left", x + 1)
        return value / (x < 0)

    study = study_of(fragile, 300, planned=300)
    assert {trial.state.name for trial in study.trials} == {"COMPLETE", "FAIL", "PRUNED"}
    corner = (-1, 1) if hasattr(optuna.Trial, "set_constraint") else (0, 1)
    assert math.dist(np.median(points(study)[-10:], axis=0), corner) < 0.2


def test_parallel_trials_get_different_points_and_an_enqueued_one_leads():
    together = threading.Barrier(3, timeout=60)

    def objective(trial):
        value = bowl(trial)
        together.wait()
        return value

    study = study_of(objective, 90, n_jobs=3)
    assert len(set(points(study))) == 90
    assert study.best_value < 0.05
    study.enqueue_trial({"x": -4, "y": -4})
    study.optimize(lambda trial: math.dist([trial.suggest_float(name, -5, 5) for name in "xy"], [-4, -4]) - 9, 60)
    assert math.dist(np.median(points(study)[-10:], axis=0), [-4, -4]) < 1


def test_a_new_sampler_goes_on_from_the_storage_alone(tmp_path):
    def storage():
        return optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(tmp_path / "log")))

    study_of(bowl, 14, storage=storage())
    study = study_of(bowl, 13, storage=storage())
    study.sampler = pickle.loads(pickle.dumps(study.sampler))
    study.optimize(bowl, 13)
    assert points(study) == points(study_of(bowl, 40))


@pytest.mark.slow
def test_the_default_method_resumes_in_a_new_process(python, tmp_path):
    code = """
        import optuna, jaxswarm.optuna
        sampler = jaxswarm.optuna.Sampler(max_evaluations=150)
        study = optuna.create_study(sampler=sampler, storage="sqlite:///db", study_name="mine", load_if_exists=True)
        study.optimize(lambda t: (t.suggest_float("x", -5, 5) - 1) ** 2 + (t.suggest_float("y", -5, 5) - 2) ** 2, 29)
    """
    python(code)
    study = study_of(bowl, 51, "auto", storage=f"sqlite:///{tmp_path / 'db'}")
    np.testing.assert_allclose(points(study), points(study_of(bowl, 80, "auto")), rtol=1e-6)
    assert study.best_value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "de"])
def test_a_conditional_space_with_every_kind_of_parameter(method):
    def loss(trial):
        base = abs(trial.suggest_int("n", 1, 99, step=2) - 41) / 20 + abs(
            trial.suggest_float("s", 0, 1, step=0.1) - 0.3
        )
        if trial.suggest_categorical("kind", ["linear", None, "rbf"]) == "rbf":
            return base + (math.log10(trial.suggest_float("gamma", 1e-5, 1, log=True)) + 2) ** 2
        return base + 0.3 + math.log2(trial.suggest_int("width", 1, 256, log=True) / 8) ** 2 / 20

    study = optuna.create_study(sampler=js.optuna.Sampler(method, max_evaluations=1000))
    study.optimize(loss, 1000)
    assert study.best_params == {"n": 41, "s": pytest.approx(0.3), "kind": "rbf", "gamma": pytest.approx(0.01, 0.1)}


@pytest.mark.slow
@pytest.mark.parametrize("name", js.method_names())
def test_every_method_runs(name):
    assert study_of(bowl, 300, name, n_jobs=2).best_value < 1


try:
    from optuna.testing import pytest_samplers as shipped
except ImportError:  # an older Optuna
    pass
else:

    @pytest.mark.slow
    class TestOptunasOwn(
        shipped.BasicSamplerTestCase, shipped.RelativeSamplerTestCase, shipped.SingleOnlySamplerTestCase
    ):
        @pytest.fixture
        def sampler(self):
            return lambda: js.optuna.Sampler(METHOD)
