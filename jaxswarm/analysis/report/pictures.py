"""Render the page's plots as images that need no other file."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator

import pandas as pd
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxswarm.analysis.outcomes import complete_ranks, variant_settings
from jaxswarm.studies.store.results import Results

# Text stays text, so the browser's fonts can show any script. The salt makes the same results give the same page.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "jaxswarm", "axes.spines.top": False, "axes.spines.right": False}


def render_plot(
    plot: Callable[..., Axes],
    results: Results,
    floor: float | None,
    *,
    size: tuple[float, float] = (6.4, 4.2),
    **options: object,
) -> str:
    """Render a plot as an SVG data URL. Its legend goes below it, where it hides nothing."""
    if results.cells.query("done > 0")["f_opt"].isna().all():  # a part of a study may have no optimum
        floor = None
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        warnings.filterwarnings("ignore", "floor does not apply")  # the page says so
        figure = Figure(figsize=size, layout="constrained")
        ax = plot(results, floor=floor, ax=figure.subplots(), **options)
        if legend := ax.get_legend():
            legend.remove()
            longest = max(len(line) for text in legend.get_texts() for line in text.get_text().split("\n"))
            columns = min(max(92 // (longest + 8), 1), 5)
            legend = figure.legend(loc="outside lower center", ncols=columns, fontsize="small", frameon=False)
            figure.set_figheight(size[1] - 0.4 + legend.get_window_extent().height / figure.dpi)
        image = io.BytesIO()
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def setting_grids(results: Results, runs: pd.DataFrame) -> Iterator[tuple[str, str, str, list[str]]]:
    """Yield each method that varies two settings, the two with most values, and the variants of their heat map.

    Its other settings are held at the values of its best variant.
    """
    for method, rows in runs.groupby("method", sort=False):
        variants = variant_settings(results, rows).dropna(axis=1)
        counts = variants.nunique().sort_values(ascending=False, kind="stable")
        if (counts > 1).sum() < 2 or (by_case := complete_ranks(rows)).empty:
            continue
        x, y, *held = counts.index
        grid = variants[(variants[held] == variants.loc[by_case.mean().idxmin(), held]).all(axis=1)]
        if len(grid) > 2 and not grid.duplicated([x, y]).any():
            yield method, x, y, list(grid.index)
