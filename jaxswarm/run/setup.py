"""Everything about a run but its objective and its seed: checked, cast, and ready to pass through `jit`."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxswarm.backend.staging import stage
from jaxswarm.core.box import Box
from jaxswarm.core.method import Method
from jaxswarm.core.pytree import PyTree, array_module, static
from jaxswarm.methods.registry import as_method
from jaxswarm.parts.schedules import FromCount, StagedCount
from jaxswarm.run.identity import Traced, digest
from jaxswarm.run.stopping import Limits, checked_limits
from jaxswarm.space.space import Space

IDENTITY = ("method or its settings", "bounds", "the budget, target or patience", "x0 or init_bounds", "direction")

_decode = jax.jit(Space.decode)  # for its cache of traces


class Setup(PyTree):
    method: Method
    space: Space
    start: Box
    x0: Any  # (n, dim) coordinates, or None
    limits: Limits  # in terms of the minimised value
    identity: Any  # a digest for each entry of IDENTITY, or 0 where it is traced or will never be saved
    maximize: bool = static()

    @property
    def batch_size(self) -> int:
        return self.method.batch_size(self.space.box.dim)

    def signed(self, values: Any) -> Any:
        """From the user's values to those that are minimised, or back."""
        return -values if self.maximize else values

    def point_like(self) -> Any:
        """The shapes of one point, as a compiled objective gets it."""
        self.refuse_objects()
        box = self.space.box
        return _decode.eval_shape(self.space, jax.ShapeDtypeStruct((box.dim,), box.low.dtype))

    def refuse_objects(self) -> None:
        for name in self.space.object_names:
            raise TypeError(
                f"bounds{name} chooses among things that JAX cannot hold. A compiled objective needs numbers of one "
                "shape: wrap it as js.host(fun), or use ask and tell"
            )


def build_setup(
    method: str | Method,
    bounds: Any,
    limits: Limits,
    *,
    x0: Any = None,
    init_bounds: Any = None,
    maximize: bool = False,
    on_host: bool = False,
    savable: bool = True,
) -> Setup:
    chosen, space = as_method(method), Space(bounds, any_objects=on_host)
    dim = space.box.dim
    start = space.box if init_bounds is None else space.inner_box(init_bounds)
    limits = checked_limits(limits, chosen.batch_size(dim), chosen.default_generations(dim, not on_host))
    if maximize and limits.target is not None:
        limits = limits._replace(target=array_module(limits.target).asarray(-limits.target))
    points = None if x0 is None else space.encode(x0)
    room = min(getattr(chosen, "population", None) or math.inf, chosen.batch_size(dim))
    if points is not None and len(points) > room:
        raise ValueError(
            f"x0 holds {len(points)} points, but the first batch has room for {room}. Raise the population"
        )
    facts = (chosen, (space.names, space.codings), limits, (points, start), maximize)
    return Setup(
        prepared(chosen),
        space,
        start,
        points,
        limits,
        np.array([_digest(fact) if savable else 0 for fact in facts], np.uint32),
        bool(maximize),
    )


def _digest(value: Any) -> int:
    try:
        return digest(value)
    except Traced:
        return 0


def prepared(method: Method) -> Method:
    """Cast a method's numbers to the working precision, and trace its functions of the generation count."""

    def prepare(leaf: Any) -> Any:
        if isinstance(leaf, FromCount):
            return StagedCount(stage(leaf.function, jax.ShapeDtypeStruct((), jnp.result_type(int))))
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float):
            raise TypeError(f"the method holds {leaf!r}, which cannot be traced. Declare its field as parts.static()")
        if jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return array_module(leaf).asarray(leaf, jnp.result_type(float))
        return leaf

    return jax.tree.map(prepare, method, is_leaf=lambda node: isinstance(node, FromCount))
