"""Digests of what a run was asked to do, by which checkpoints and results know their own problem.

They must not change between releases. So classes and functions count by name alone, and a setting at its
default is left out, which lets a later release add settings.
"""

import dataclasses
import json
import os
import types
import zlib
from typing import Any

import jax
import numpy as np

from jaxswarm.core.codings import Options
from jaxswarm.core.pytree import is_traced
from jaxswarm.parts.schedules import FromCount
from jaxswarm.run.objective import Host


def digest(value: Any) -> int:
    """32 bits that are never zero."""
    return zlib.crc32(json.dumps(described(value)).encode()) or 1


def function_name(fun: Any) -> str:
    """Lambdas have no name, so their code stands in for one."""
    fun = fun.fun if isinstance(fun, Host) else fun
    name = getattr(fun, "__qualname__", type(fun).__qualname__)
    if name.endswith("<lambda>"):
        code = fun.__code__
        return f"{name} {digest([code.co_code, code.co_names, code.co_consts])}"
    return name


def described(value: Any) -> Any:
    """Plain data that is equal for equal values, in any process."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Options):
        return described(value.values.tolist())
    if isinstance(value, os.PathLike | bytes):
        return os.fspath(value) if isinstance(value, os.PathLike) else value.hex()
    if isinstance(value, types.SimpleNamespace):
        return described(vars(value))
    if isinstance(value, FromCount):
        samples = [value.function(jax.numpy.int32(generation)) for generation in (0, 1, 10, 100, 1000)]
        return described(samples) if is_traced(samples) else [f"{np.asarray(sample).item():.4g}" for sample in samples]
    if isinstance(value, dict):
        return sorted([str(key), described(item)] for key, item in value.items())
    if isinstance(value, list | tuple):
        return [described(item) for item in value]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [(f.name, described(getattr(value, f.name)), described(f.default)) for f in dataclasses.fields(value)]
        return [type(value).__name__, {name: item for name, item, default in fields if item != default}]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return described(jax.random.key_data(value))
    if isinstance(value, jax.core.Tracer):
        raise Traced
    if isinstance(value, int | float) or (hasattr(value, "__array__") and not isinstance(value, type)):
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return [array.shape, zlib.crc32(np.ascontiguousarray(array, "<f8").tobytes())]
        return [str(item) if isinstance(item, int) else described(item) for item in array.ravel().tolist()]
    return getattr(value, "__name__", type(value).__name__)


class Traced(Exception):
    """The value is not known until the program runs."""
