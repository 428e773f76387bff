"""A digest of what a jaxpr computes, which is the same in another process.

It follows the flow of data to the outputs. So names, the order of statements, `jax.jit`, prints and unused values do
not change it, and any edit to a formula or a constant does.
"""

import enum
import functools
import hashlib
import itertools
import platform
import re
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxswarm.backend.machine import cores, usable_devices
from jaxswarm.backend.platform import tuned_platform

Node = int | np.ndarray  # a value's digest, or a short constant itself

_PRIME = 2**127 - 1
_MOST_FOLDED = 1000  # numbers in a constant that may be taken apart, as those of `lifting.py` are
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}

# These are applied to the digests, modulo a prime. A sum over a set then has one digest, in whatever order it comes.
_ARITHMETIC: dict[str, Callable[..., int]] = {"add": lambda a, b: a + b, "mul": lambda a, b: a * b}


def equations_digest(jaxpr: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[Any]) -> str:
    """Return the digest of a jaxpr. Each of its `inputs` is a constant, or None for a variable.

    Two digests can be compared only if they have the same `tracing_environment`.
    """
    places = itertools.count()
    nodes = [_hash("input", next(places)) if each is None else _constant(each) for each in inputs]
    return f"{_hash(list(map(_digest, _outputs(jaxpr, nodes)))):032x}"[:16]


def tracing_environment() -> str:
    """Return a digest of the software and the hardware, which decide a trace and its constants' last digits."""
    software = jax.__version__, np.__version__, _library(), jax.default_matmul_precision.value
    hardware = usable_devices()[0].device_kind, tuned_platform(), _processor(), cores()
    return f"{_hash(software, hardware):032x}"[:8]


def numpy_environment() -> str:
    """Return a digest of what decides the last digits of NumPy's results."""
    return f"{_hash(np.__version__, _processor()):032x}"[:8]


def _outputs(program: Any, inputs: list[Node]) -> list[Node]:
    """Return the nodes of the outputs of a jaxpr, closed or not."""
    jaxpr = getattr(program, "jaxpr", program)
    constants = map(_constant, getattr(program, "consts", ()))
    nodes: dict[core.Var, Node] = dict(zip(jaxpr.constvars, constants, strict=False))
    nodes.update(zip(jaxpr.invars, inputs, strict=True))

    def read(var: Any) -> Node:
        return _constant(np.asarray(var.val, var.aval.dtype)) if hasattr(var, "val") else nodes.get(var, 0)

    for eqn in jaxpr.eqns:
        nodes.update(zip(eqn.outvars, _applied(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _applied(eqn: core.JaxprEqn, operands: list[Node]) -> list[Node]:
    name = eqn.primitive.name
    params = eqn.params
    if _CALLS.get(name) in params:
        return _outputs(params[_CALLS[name]], operands)
    if name in ("slice", "squeeze") and isinstance(constant := operands[0], np.ndarray):
        if name == "squeeze":
            return [constant.squeeze(params["dimensions"])]
        strides = params["strides"] or [1] * constant.ndim
        return [constant[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    digests = list(map(_digest, operands))
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*digests) % _PRIME]
    whole = _hash(name, [(key, _described(params[key])) for key in sorted(params)], digests)
    return [_hash(whole, place) for place in range(len(eqn.outvars))]


def _described(parameter: Any) -> Any:
    """Return plain data for an equation's parameter. An object that has no lasting description counts by its type."""
    if isinstance(parameter, core.Jaxpr | core.ClosedJaxpr):
        return equations_digest(parameter, [None] * len(getattr(parameter, "jaxpr", parameter).invars))
    if isinstance(parameter, tuple | list):
        return list(map(_described, parameter))
    if isinstance(parameter, str | int | float | np.dtype | np.generic | enum.Enum | None):
        return str(parameter)
    return _digest(_constant(parameter)) if isinstance(parameter, np.ndarray | jax.Array) else type(parameter).__name__


def _constant(value: Any) -> Node:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.hasobject:
        return _hash(type(value).__name__)
    return array if array.size <= _MOST_FOLDED else _digest(array)


def _digest(node: Node) -> int:
    if isinstance(node, int):
        return node
    return _hash(node.dtype.name, node.shape, hashlib.sha256(node.tobytes()).digest())


def _hash(*parts: Any) -> int:
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=16).digest())


@functools.cache
def _library() -> int:
    """Return a checksum of jaxswarm's own files, whose equations are part of many traces."""
    return sum(zlib.crc32(file.read_bytes()) for file in Path(__file__).parents[1].rglob("*.py"))


@functools.cache
def _processor() -> str:
    file = Path("/proc/cpuinfo")
    model = re.search(r"model name.*", file.read_text()) if file.exists() else None
    return model[0] if model else platform.machine()
