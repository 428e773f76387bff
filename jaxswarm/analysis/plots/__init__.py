"""Plots of a study's results and of one swarm. This is `js.plots`.

Each draws on the matplotlib axes `ax`, or on a new pyplot figure, and returns the axes.
"""

from jaxswarm.analysis.plots.finals import boxes, heatmap
from jaxswarm.analysis.plots.progress import convergence, runtimes
from jaxswarm.analysis.plots.rank_diagram import ranks
from jaxswarm.analysis.plots.swarm import animate, diversity, landscape

__all__ = ["animate", "boxes", "convergence", "diversity", "heatmap", "landscape", "ranks", "runtimes"]
