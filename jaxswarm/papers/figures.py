"""The kinds of figure that the papers print, drawn from our runs."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

from jaxswarm import qmc
from jaxswarm.analysis import plots
from jaxswarm.api.optimizer import Optimizer
from jaxswarm.core import draws
from jaxswarm.engine.generation import context_of
from jaxswarm.formats.atomic import written_atomically
from jaxswarm.papers.paper import Paper, matching
from jaxswarm.parts import value_of
from jaxswarm.studies.store.results import Results

Figures = Iterator[tuple[str, Figure]]


def save_figures(paper: Paper, results: Results, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    for kind, options in paper.figures.items():
        for name, figure in _KINDS[kind](paper, results, **options):
            with written_atomically(folder / f"{paper.name}-{name}.png") as draft:
                figure.savefig(draft, format="png", dpi=110)


def _panels(count: int, **options: Any) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(5.5 * count, 4.4), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False, **options)[0])


def _convergence(paper: Paper, results: Results, **labels: Any) -> Figures:
    cells = matching(paper.cells, labels)
    for problem in dict.fromkeys(cell.problem for cell in cells):
        dims = sorted({cell.dim for cell in cells if cell.problem == problem})
        figure, panels = _panels(len(dims))
        for axes, dim in zip(panels, dims, strict=True):
            shown = matching(cells, {"problem": problem, "dim": dim})
            selection = results.select(cell=[cell.id for cell in shown])
            if len(selection.runs):
                plots.convergence(selection, average="mean", ax=axes)  # the papers print means
        yield f"convergence-{problem}", figure


def _sobol_points(paper: Paper, results: Results, n: int) -> Figures:
    figure, panels = _panels(2)
    # One pseudo-random set can be unusually even or uneven, so show the median of several.
    samples = [draws.uniform(draws.as_key(seed), (n, 2), jnp.float32) for seed in range(11)]
    sets = {"Sobol": qmc.sobol(n, 2), "Pseudo-random": sorted(samples, key=qmc.star_discrepancy)[5]}
    for axes, (name, points) in zip(panels, sets.items(), strict=True):
        axes.scatter(*np.transpose(points), s=8)
        axes.set(title=f"{name}: {n} points, star discrepancy {qmc.star_discrepancy(points):.3f}", aspect=1)
    yield "sobol-points", figure


def _beta(paper: Paper, results: Results, **labels: Any) -> Figures:
    """The beta that one real run uses, boosts included."""
    cell = matching(paper.cells, labels)[0]
    optimizer = Optimizer(cell.variant.method, cell.case.bounds, **cell.case.limits._asdict())
    setup: Any = optimizer._setup

    def step(state: Any, _: None) -> tuple[Any, jax.Array]:
        state, _info = optimizer.step(state, cell.case.fun)
        return state, value_of(setup.method.motion.beta, context_of(setup, state.tally, state.tolerance))

    _, beta = jax.lax.scan(step, optimizer.init(cell.seed), length=cell.case.limits.max_generations)
    figure, (axes,) = _panels(1)
    axes.plot(beta)
    axes.set(xlabel="generation", ylabel="beta", yscale="log", title=f"{cell.method} on {cell.problem}, one run")
    yield "beta", figure


def _landscapes(paper: Paper, results: Results) -> Figures:
    for cell in {cell.problem: cell for cell in paper.cells}.values():
        problem, (figure, panels) = cell.case.fun, _panels(2)
        bounds = np.asarray(cell.case.bounds, float)
        plots.landscape(problem, bounds, ax=panels[0]).set_title(f"{cell.problem}: the whole box")
        near = np.asarray(problem.x_opt)[:, None] + bounds / 20
        plots.landscape(problem, near, ax=panels[1]).set_title("near the optimum")
        yield f"landscape-{cell.problem}", figure


_KINDS: dict[str, Callable[..., Figures]] = {
    "convergence": _convergence,
    "sobol-points": _sobol_points,
    "beta": _beta,
    "landscapes": _landscapes,
}
