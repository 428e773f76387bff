"""Horizontal fusion: take the independent reductions of a traced function as one, and its like products too.

XLA gives each reduction and each product a kernel of its own, and a GPU takes longer to launch a small kernel than to
compute it. Stacked, the twelve functions of CEC 2022 need under ten kernels in place of eighty. Values change by
rounding alone.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jaxswarm.backend.versions import inner_jaxprs
from jaxswarm.types import Tree

_MOST_PADDING = 3  # how many times its terms a stack may hold, once the short rows are filled up

_REDUCTIONS: dict[str, tuple[Callable[..., jax.Array], float]] = {
    "reduce_sum": (jnp.sum, 0.0),
    "reduce_prod": (jnp.prod, 1.0),
    "reduce_max": (jnp.max, -math.inf),
    "reduce_min": (jnp.min, math.inf),
}
"""The function and the identity of each primitive."""


@dataclasses.dataclass
class _Variable:
    level: int  # the most stacked operations, one after another, on which it depends
    varies: bool  # from point to point
    value: Any = None


class _Operation(NamedTuple):
    jaxpr: core.Jaxpr  # of one equation
    inputs: list[_Variable]
    outputs: list[_Variable]
    kind: Hashable  # equal for operations that can be stacked, and None for one that cannot

    @property
    def eqn(self) -> core.JaxprEqn:
        return self.jaxpr.eqns[0]

    @property
    def operands(self) -> list[Any]:
        return [variable.value for variable in self.inputs]


def call_fused(function: Callable[[Tree, Tree], Tree], most_terms: int, data: Tree, point: Tree) -> Tree:
    """Return `function(data, point)`, for a function with no side effects that is to be mapped over points.

    An operation on more than `most_terms` numbers is left as it is, and so is one on the data alone.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(data, point)
    levels: dict[int, list[_Operation]] = collections.defaultdict(list)
    inputs = [_Variable(0, False, leaf) for leaf in jax.tree.leaves(data)]
    inputs += [_Variable(0, True, leaf) for leaf in jax.tree.leaves(point)]
    outputs = _sort_into(levels, closed, inputs, most_terms)
    for level in sorted(levels):
        stacks = collections.defaultdict(list)
        for operation in levels[level]:
            if operation.kind is None:
                _evaluate(operation)
            else:
                stacks[operation.kind].append(operation)
        for stack in stacks.values():
            _evaluate_together(stack)
    return jax.tree.unflatten(jax.tree.structure(shapes), [variable.value for variable in outputs])


def stacked_terms(jaxpr: core.Jaxpr) -> int:
    """Return the most numbers that `call_fused` copies into stacks for a jaxpr."""
    operands = (eqn.invars for eqn in jaxpr.eqns if eqn.primitive.name in (*_REDUCTIONS, "dot_general"))
    own = sum(min(map(_size, variables)) for variables in operands)
    return _MOST_PADDING * own + sum(stacked_terms(inner) for eqn in jaxpr.eqns for inner in inner_jaxprs(eqn))


def _sort_into(
    levels: dict[int, list[_Operation]], closed: core.ClosedJaxpr, inputs: list[_Variable], most_terms: int
) -> list[_Variable]:
    """Put each equation at the first level at which its inputs are known, with `jit` inlined. Return the outputs."""
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known |= {var: _Variable(0, False, value) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}
    debug_info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)

    def read(var: core.Var | core.Literal) -> _Variable:
        return _Variable(0, False, var.val) if isinstance(var, core.Literal) else known[var]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "jit":
            outputs = _sort_into(levels, eqn.params["jaxpr"], list(map(read, eqn.invars)), most_terms)
        else:
            used = [var for var in eqn.invars if not isinstance(var, core.Literal)]
            operands = list(map(read, used))
            level = max((operand.level for operand in operands), default=0)
            varying = [var for var, operand in zip(used, operands, strict=True) if operand.varies]
            kind = _kind(eqn, varying) if all(0 < _size(var) <= most_terms for var in varying) else None
            outputs = [_Variable(level + (kind is not None), bool(varying)) for _ in eqn.outvars]
            alone = core.Jaxpr([], used, eqn.outvars, [eqn], eqn.effects, debug_info)
            levels[level].append(_Operation(alone, operands, outputs, kind))
        known.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _kind(eqn: core.JaxprEqn, varying: list[core.Var]) -> Hashable:
    """Return what operations must have in common to be stacked, or None for one that is not."""
    name = eqn.primitive.name
    if not varying or name not in (*_REDUCTIONS, "dot_general"):
        return None
    arrays: list[Any] = [var.aval for var in eqn.invars]
    if not jnp.issubdtype(arrays[0].dtype, jnp.floating):
        return None
    if name in _REDUCTIONS:
        return name, arrays[0].dtype
    contracted, _ = eqn.params["dimension_numbers"][0]
    by_a_vector = len(contracted) == 1 and all(len(_shape(var)) == 1 for var in varying)
    return (name, *arrays, str(eqn.params)) if by_a_vector else None


def _evaluate(operation: _Operation) -> None:
    values = jax.core.eval_jaxpr(operation.jaxpr, [], *operation.operands)
    for variable, value in zip(operation.outputs, values, strict=True):
        variable.value = value


def _evaluate_together(operations: list[_Operation]) -> None:
    is_reduction = operations[0].eqn.primitive.name in _REDUCTIONS
    for stack in _of_like_lengths(operations) if is_reduction else [operations]:
        if len(stack) == 1:
            _evaluate(stack[0])
            continue
        values = _reductions(stack) if is_reduction else _products(stack)
        for operation, value in zip(stack, values, strict=True):
            operation.outputs[0].value = value


def _of_like_lengths(reductions: list[_Operation]) -> Iterator[list[_Operation]]:
    """Divide reductions into stacks, the longest first, so that little of each is padding."""
    stack: list[_Operation] = []
    for reduction in sorted(reductions, key=_length, reverse=True):
        longer = [*stack, reduction]
        padded = _length(longer[0]) * sum(_size(each.eqn.outvars[0]) for each in longer)
        if padded > _MOST_PADDING * sum(_size(each.eqn.invars[0]) for each in longer):
            yield stack
            longer = [reduction]
        stack = longer
    yield stack


def _reductions(stack: list[_Operation]) -> list[jax.Array]:
    """Take reductions as one over the rows of a matrix, which are filled up with the identity."""
    reduce, identity = _REDUCTIONS[stack[0].eqn.primitive.name]
    matrices = []
    for each in stack:
        axes = each.eqn.params["axes"]
        rows = jnp.moveaxis(each.operands[0], axes, range(-len(axes), 0)).reshape(-1, _length(each))
        padding = [(0, 0, 0), (0, _length(stack[0]) - _length(each), 0)]
        matrices.append(lax.pad(rows, jnp.asarray(identity, rows.dtype), padding))
    # The barrier keeps a thread for each term. Without it, one thread might compute a row's terms in turn.
    results = reduce(lax.optimization_barrier(lax.concatenate(matrices, 0)), axis=1)
    pieces = lax.split(results, [len(matrix) for matrix in matrices])
    return [piece.reshape(_shape(each.eqn.outvars[0])) for piece, each in zip(pieces, stack, strict=True)]


def _products(stack: list[_Operation]) -> list[jax.Array]:
    """Take products of an array and a vector as one batched product."""
    params = stack[0].eqn.params
    left, right = (jnp.stack(operands) for operands in zip(*(each.operands for each in stack), strict=True))
    left_axes, right_axes = params["dimension_numbers"][0]
    if right.ndim == 2:  # with the vectors first, `vmap` leaves its axes in front, and nothing needs transposing
        left, right = right, left
        left_axes, right_axes = right_axes, left_axes

    def product(vector: jax.Array, array: jax.Array) -> jax.Array:
        axes = (left_axes, right_axes), ((), ())
        return lax.dot_general(vector, array, axes, params["precision"], params["preferred_element_type"])

    return list(jax.vmap(product)(left, right))


def _length(reduction: _Operation) -> int:
    """Return the number of terms in each of a reduction's results."""
    return _size(reduction.eqn.invars[0]) // _size(reduction.eqn.outvars[0])


def _shape(var: Any) -> tuple[int, ...]:
    return var.aval.shape


def _size(var: Any) -> int:
    return math.prod(_shape(var))
