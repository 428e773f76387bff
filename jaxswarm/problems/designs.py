"""Engineering designs (pressure vessel, spring, gear train) and the Lennard-Jones cluster, with best known points."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxswarm.core.pytree import static
from jaxswarm.problems.problem import Problem
from jaxswarm.space.variables import Integer, Real
from jaxswarm.types import Tree


class Design(Problem):
    """A design problem, to be called on one point. `minimize` applies its `constraints` by itself.

    Attributes:
        bounds: the search space.
        x_opt, f_opt: the best known point and its value, or None where we give none.
    """

    name: str = static()
    dim: int = static()
    function: Callable[[jax.Array], jax.Array] = static(repr=False)
    limits: Callable[[jax.Array], jax.Array] | None = static(repr=False)
    bounds: Tree = static(repr=False)
    best: tuple[tuple[float, ...], float] | None = static(repr=False)

    @property
    def constraints(self) -> Callable[[jax.Array], jax.Array] | None:
        return self.limits

    @property
    def x_opt(self) -> jax.Array | None:
        return None if self.best is None else jnp.array(self.best[0])

    @property
    def f_opt(self) -> float | None:
        return None if self.best is None else self.best[1]

    def __call__(self, x: ArrayLike | Sequence[ArrayLike]) -> jax.Array:
        point = jnp.asarray(x)
        if point.shape != (self.dim,):
            raise ValueError(f"x must be one point of shape ({self.dim},) for this {self.name}, not {point.shape}")
        return self.function(point)


def pressure_vessel(x: jax.Array) -> jax.Array:
    """The cost of a tank: two plate thicknesses in steps, radius and length; three constraints."""
    shell, head, radius, length = x
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def _vessel_limits(x: jax.Array) -> jax.Array:
    """Return the constraints g(x) <= 0 on the shell's thickness, the head's thickness and the volume."""
    shell, head, radius, length = x
    volume = jnp.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1296000])


def spring(x: jax.Array) -> jax.Array:
    """The weight of a coil spring: wire diameter, coil diameter and turns; four constraints."""
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def _spring_limits(x: jax.Array) -> jax.Array:
    """Return the constraints g(x) <= 0 on deflection, shear stress, surge frequency and outer diameter."""
    wire, coil, turns = x
    deflection = 1 - coil**3 * turns / (71785 * wire**4)
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2) - 1
    return jnp.stack([deflection, stress, 1 - 140.45 * wire / (coil**2 * turns), (wire + coil) / 1.5 - 1])


def gear_train(x: jax.Array) -> jax.Array:
    """Four whole numbers of teeth whose ratio should be 1 / 6.931."""
    return (1 / 6.931 - x[0] * x[1] / (x[2] * x[3])) ** 2


def lennard_jones(x: jax.Array) -> jax.Array:
    """The energy of a cluster of dim / 3 atoms, six by default."""
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return jnp.sum(attraction * (attraction - 2))


def cluster(dim: int) -> Design:
    """Build the Lennard-Jones problem for `dim / 3` atoms. Its optimum is given only for six."""
    if dim % 3:
        raise ValueError(f"dim of lennard-jones is 3 for each atom, so it cannot be {dim}")
    # Six atoms form an octahedron: 12 edges of length a, and 3 diagonals of length a sqrt(2).
    repulsion, attraction = 12 + 3 / 64, 12 + 3 / 8
    reach = (repulsion / attraction) ** (1 / 6) / math.sqrt(2)
    octahedron = tuple(reach * np.concatenate([np.eye(3), -np.eye(3)]).ravel()), -(attraction**2) / repulsion
    return Design("lennard-jones", dim, lennard_jones, None, ((-4.0, 4.0),) * dim, octahedron if dim == 18 else None)


_PLATE = Real(0.0625, 99 * 0.0625, step=0.0625)

DESIGNS = {
    design.name: design
    for design in (
        Design(
            "pressure-vessel",
            4,
            pressure_vessel,
            _vessel_limits,
            (_PLATE, _PLATE, Real(10, 200), Real(10, 200)),
            ((0.8125, 0.4375, 42.09844559, 176.63659592), 6059.714335),
        ),
        Design(
            "spring",
            3,
            spring,
            _spring_limits,
            ((0.05, 2.0), (0.25, 1.3), (2.0, 15.0)),
            ((0.051689061, 0.356717737764, 11.28896587368), 0.012665233),
        ),
        Design("gear-train", 4, gear_train, None, Integer(12, 60, 4), ((16, 19, 43, 49), 2.7008571e-12)),
        cluster(18),
    )
}
