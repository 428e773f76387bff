"""CLPSO, the comprehensive learning particle swarm."""

from typing import Any

from jaxswarm.components.schedules import Coefficient, linear
from jaxswarm.methods.revisions import recipe
from jaxswarm.parts import ComprehensiveLearning, Swarm

_FALLING_INERTIA = linear(0.9, 0.4)


@recipe(revision=1)
def clpso(
    population: int = 40,
    *,
    inertia: Coefficient = _FALLING_INERTIA,
    c: Coefficient = 1.49445,
    refresh_gap: Coefficient = 7,
    max_speed: Coefficient = 0.2,
    rules: str = "paper",
    **options: Any,
) -> Swarm:
    """Comprehensive learning swarm: each coordinate follows the personal best of its own exemplar.

        v_d <- inertia v_d + c r (personal_best_{f(d), d} - x_d),    x <- x + v

    Liang, Qin, Suganthan and Baskar, "Comprehensive Learning Particle Swarm Optimizer for Global Optimization of
    Multimodal Functions". It is slow to converge, and strong where many minima lie along the axes. See
    `parts.ComprehensiveLearning` for the exemplars f. The authors let a particle fly outside the box unevaluated;
    here the boundary rule brings it back. `options` are as for `parts.Swarm`.

    The defaults follow the paper's text. The authors' MATLAB code converges further in the same budget, and is
    `rules="code", inertia=linear(0.9, 0.2), refresh_gap=5`.

    >>> import jaxswarm as js
    >>> rastrigin = js.problem("rastrigin", dim=5)
    >>> bool(js.minimize(rastrigin, rastrigin.bounds, method=js.clpso(20), max_generations=1500).fun < 1e-3)
    True
    """
    return Swarm(ComprehensiveLearning(inertia, c, refresh_gap, max_speed, rules), population=population, **options)
