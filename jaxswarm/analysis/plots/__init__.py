"""Plots of results and of one swarm. This is `js.plots`.

Each draws on the matplotlib axes `ax`, or on a new pyplot figure, and returns the axes. `results` are as for
`js.stats`. A plot that needs a study's curves, or runs, warns of the methods that it leaves out for want of them.
"""

from jaxswarm.analysis.plots.behaviour import diversity, exploration, recorded
from jaxswarm.analysis.plots.finals import boxes, heatmap
from jaxswarm.analysis.plots.fronts import front
from jaxswarm.analysis.plots.progress import convergence, runtimes
from jaxswarm.analysis.plots.rank_diagram import ranks
from jaxswarm.analysis.plots.swarm import animate, landscape

__all__ = [
    "animate",
    "boxes",
    "convergence",
    "diversity",
    "exploration",
    "front",
    "heatmap",
    "landscape",
    "ranks",
    "recorded",
    "runtimes",
]
