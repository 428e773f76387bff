import hashlib

import numpy as np
import pandas as pd
import pytest

import jaxswarm as js
from jaxswarm.papers import comparison
from jaxswarm.papers.figures import mean_personal_best
from jaxswarm.papers.paper import NAMES, cells_to_run, load_paper
from jaxswarm.studies.definition.study import Study, read_study
from jaxswarm.studies.execution.sweep import run_study, saved_cells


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
    "inertia-constriction": "f80158780bb4",
    "mqpso": "6ad530ebebef",
    "essqga": "c98f77e1fc56",
}
"""For each paper, a digest of the cell ids in a folder that the first release wrote."""


@pytest.mark.parametrize("name", NAMES)
def test_a_paper_still_knows_every_cell_that_the_release_ran(name, x64):
    paper = load_paper(name)
    added = {
        "inertia-constriction": lambda cell: cell.case.limits.max_evaluations or "=immediate" in cell.variant.label,
        "mqpso": lambda cell: cell.dim == 2,
        "essqga": lambda cell: cell.variant.method.revision == 2,
    }.get(name, lambda cell: False)
    ids = sorted(cell.id for cell in paper.cells + paper.superseded if not added(cell))
    assert hashlib.sha256(" ".join(ids).encode()).hexdigest()[:12] == RELEASED[name]
    # An old folder would turn a plain name into its earlier revision, whose cells the tables do not look for.
    assert not any(cell.variant.earlier_revisions() for cell in paper.cells)


@pytest.mark.slow
def test_an_old_folder_keeps_its_cells_and_gains_the_corrected_ones(tmp_path):
    paper = load_paper("essqga", quick=True)
    old, new = (next(cell for cell in cells if cell.method == "dcqga") for cells in (paper.superseded, paper.cells))
    paper = paper._replace(cells=[new], printed=[printed for printed in paper.printed if printed.cell is new])
    assert [cell.id for cell in cells_to_run([paper], set())] == [new.id]
    before = run_study(Study([old]), tmp_path, False).runs
    runs = run_study(Study(cells_to_run([paper], saved_cells(tmp_path))), tmp_path, False).runs
    assert runs.groupby(["variant", "revision"]).size().to_dict() == {("dcqga@1", 1): 100, ("dcqga@2", 2): 100}
    assert runs.loc[runs["revision"] == 1, "fun"].tolist() == before["fun"].tolist()
    ours = comparison.compare(paper, runs).set_index("statistic")["ours"]
    assert ours["mean"] == pytest.approx(runs.loc[runs["revision"] == 2, "fun"].mean())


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
