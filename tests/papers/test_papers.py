import hashlib
import tomllib
from importlib import resources

import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.papers import comparison
from jaxswarm.papers.figures import mean_personal_best
from jaxswarm.papers.paper import load_paper
from jaxswarm.studies.definition.study import Study, cell_id, read_study
from jaxswarm.studies.sweep import run_study


def test_som_qpso_has_every_setting():
    paper = load_paper("SOM_QPSO")
    figures = {tuple(printed.cell.labels.values()): printed.value for printed in paper.printed}
    settings = {key[1:] for key in figures}
    assert len(settings) == 27
    assert len(figures) == len(paper.cells) == 27 * len({cell.method for cell in paper.cells})
    assert figures["pso-in", "rosenbrock", 30, 20] == 313.734
    assert figures["som-qpso2", "rastrigin", 10, 80] == 0.095692
    assert figures["qpso", "griewank", 20, 40] == 0.01666


@pytest.mark.parametrize(
    ("name", "figures", "runs"),
    [
        ("som-qpso", 162, 30),
        ("sm-pso", 162, 30),
        ("inertia-constriction", 36, 50),
        ("mqpso", 26, 100),
        ("essqga", 18, 100),
    ],
)
def test_every_printed_figure_has_a_cell_at_the_papers_number_of_runs(name, figures, runs):
    paper = load_paper(name)
    assert len({(printed.cell.id, printed.statistic) for printed in paper.printed}) == figures
    assert {cell.runs for cell in paper.cells} == {runs}
    assert 0 < len(load_paper(name, quick=True).printed) < figures


def test_the_two_sobol_papers_share_four_columns():
    first, second = ({(p.cell.id, p.value) for p in load_paper(name).printed} for name in ("som-qpso", "sm-pso"))
    assert len(first & second) == 4 * 27


def test_maximised_figures_become_our_values():
    figures = {(p.cell.method, p.cell.problem, p.statistic): p.value for p in load_paper("essqga").printed}
    assert figures["dcqga", "rosenbrock", "mean"] == 5.0946
    assert figures["essqga", "schaffer-f6", "best"] == 0.0002
    assert figures["essqga", "schaffer-f6", "converged"] == 51


def test_the_readings_that_the_tables_rest_on():
    inertia, mqpso = load_paper("inertia-constriction"), load_paper("mqpso")
    figures = {(p.cell.method, p.cell.problem, p.statistic): p for p in inertia.printed + mqpso.printed}
    assert figures["qpso-in", "sphere", "mean"].value == 2.5397e-14
    assert {p.cell.method for p in inertia.printed if p.cell.variant.method.updating == "immediate"} == {"qdpso"}
    assert {cell.case.limits.max_evaluations for cell in inertia.cells} == {20 * 1001}
    for name in ("som-qpso", "sm-pso", "mqpso"):
        assert {cell.variant.method.updating for cell in load_paper(name).cells} == {"immediate"}
    schwefel = figures["mqpso", "schwefel", "best"]
    assert (schwefel.cell.dim, schwefel.rounding) == (2, pytest.approx(0.005e-5))
    assert 2 * (418.9829 - 420.968746 * np.sin(np.sqrt(420.968746))) == pytest.approx(schwefel.value, abs=0.005e-5)


def test_shared_figures_count_once_and_proposed_methods_apart():
    rows = []
    for paper in map(load_paper, ("som-qpso", "sm-pso")):
        means = {printed.cell.id: printed.value for printed in paper.printed}
        runs = pd.DataFrame({"cell": list(means), "fun": list(means.values()), "nfev": 1})
        runs.loc[[printed.cell.method == "sm-pso1" for printed in paper.printed], "fun"] *= 2
        rows.append(comparison.compare(paper, runs))
    assert comparison.overview(pd.concat(rows)).splitlines()[-2:] == [
        "  Proposed methods: 81 of 108 printed figures agree. Ours are better in 0 and worse in 27.",
        "  Baselines: 108 of 108 printed figures agree. Ours are better in 0 and worse in 0.",
    ]


RELEASED = {
    "som-qpso": "08ffd4080af5",
    "sm-pso": "b010c56269fd",
    "mqpso": "6ad530ebebef",
    "essqga": "c98f77e1fc56",
}
"""For four papers, a digest of the cell ids in a folder that the first release wrote."""


@pytest.mark.parametrize("name", RELEASED)
def test_the_cells_that_the_first_release_ran_keep_their_ids(name, x64):
    """That updated the bests once a generation."""
    study = tomllib.loads(
        (resources.files("jaxswarm.papers") / f"data/{name}.toml").read_text().replace("max_rounds", "max_generations")
    )["study"]
    for method in study["methods"]:
        method.pop("updating", None)
    cells = read_study(study).cells
    ids = [cell.id for cell in cells if not (name == "mqpso" and cell.dim == 2)]
    if name == "essqga":
        ids = [
            cell_id((cell.variant.earlier_identities or [cell.variant.identity.text])[0], cell.case.identity.text, 0)
            for cell in cells
            if "increase" not in cell.variant.settings
        ]
    assert hashlib.sha256(" ".join(sorted(ids)).encode()).hexdigest()[:12] == RELEASED[name]


def test_a_folder_keeps_the_cells_that_have_left_its_paper(tmp_path, monkeypatch, x64):
    paper = load_paper("inertia-constriction", quick=True)
    new = paper.cells[0]
    paper = paper._replace(cells=[new], printed=[printed for printed in paper.printed if printed.cell is new])
    monkeypatch.setattr("jaxswarm.papers.reproduction.load_paper", lambda *_: paper)
    monkeypatch.setattr("jaxswarm.papers.reproduction.save_figures", lambda *_: None)
    methods = {"name": "pso", "population": 20, "inertia": 1, "c1": 2, "c2": 2}
    old = read_study({"runs": 2, "max_generations": 3, "methods": methods, "problems": {"name": "sphere", "dim": 20}})
    given = {"reproduce": "inertia-constriction", "quick": True, "seed": 0}
    before = run_study(Study(old.cells, given=given), tmp_path, False).runs
    with pytest.raises(ValueError, match="different study"):
        js.reproduce("inertia-constriction", True, tmp_path, seed=1)
    for _ in range(2):
        ours = js.reproduce("inertia-constriction", True, tmp_path).set_index("statistic")["ours"]
        kept, runs = (each for _, each in js.load(tmp_path).runs.groupby("nit"))
        assert (kept["fun"].tolist(), set(kept["max_generations"])) == (before["fun"].tolist(), {3})
        assert (set(kept["case"]), set(runs["case"])) == ({"sphere 20-D (earlier)"}, {"sphere 20-D"})
        assert ours["mean"] == pytest.approx(runs["fun"].mean())


@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_the_mean_personal_best_is_that_of_the_swarms_own_state(updating, x64):
    methods = {"name": "pso", "population": 3, "updating": updating}
    (cell,) = read_study({"runs": 2, "max_evaluations": 12, "methods": methods, "problems": "sphere"}).cells
    optimizer, bests = js.Optimizer(cell.variant.method, cell.case.region.bounds, max_evaluations=12), []
    for run in range(2):
        state = optimizer.init(0, run)
        for _ in range(4):
            for _ in range(3 // optimizer.batch_size):
                state, _ = optimizer.tell(state, np.sum(np.square(optimizer.ask(state)[0]), axis=1))
            bests.append(getattr(state.method, "swarm", state.method).personal_best.fitness.value)
    np.testing.assert_allclose(mean_personal_best(cell), np.reshape(bests, (2, 4, 3)).mean(axis=(0, 2)))
