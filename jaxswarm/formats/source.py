"""Digests of a user's code and of all the data that it can reach, taken without running it.

Equal digests show that two functions are the same, short of what is `hidden`. Unequal ones show nothing, since a log
line or another Python changes them too, so they only call for a test of the values.
"""

import dis
import functools
import hashlib
import inspect
import logging
import numbers
import os
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import numpy as np

from jaxswarm.formats.identity import described, labels_of
from jaxswarm.objective.functions import unwrapped

_MOST_ITEMS, _MOST_KEYS = 500, 32
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PURE = frozenset(
    """abc bisect builtins chex cmath collections concurrent contextlib copy dataclasses decimal diffrax enum equinox
    flax fractions functools heapq itertools jax jaxlib jaxswarm logging math numbers numpy operator optax pandas random
    scipy sklearn statistics threading time typing warnings _thread""".split()  # noqa: SIM905
)
"""Libraries whose answers depend on their arguments alone, or that do not bear on a value."""

_READS = re.compile(r"open|input|load\w*|read(_\w+)?|fetch_\w+|genfromtxt|fromfile|memmap|eval|exec")
_SCALARS = (type(None), str, bytes, numbers.Number, np.generic, np.dtype, range, type(...))


class Source:
    """What some named objects are made of.

    Attributes:
        digests: of each piece of code or data, by its path from one of the names, such as "objective.model.rate".
        hidden: the paths of what cannot be looked into, such as files, other programs and compiled libraries.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self.digests: dict[str, str] = {}
        self.hidden: list[str] = []
        seen: dict[int, Any] = {}  # it keeps each object alive, so that no id is used twice
        pending = list(roots.items())
        for path, value in pending:
            if len(self.digests) >= _MOST_ITEMS:
                self.hidden.append(path)
                break
            if (data := _plain(value)) is not None:
                self.digests[path] = _digest(data)
            elif id(value) not in seen:
                seen[id(value)] = value
                self.digests[path] = _digest(_outline(value))
                pending += [(path + step, part) for step, part in self._parts(path, value)]

    def _parts(self, path: str, value: Any) -> Iterator[tuple[str, Any]]:
        """Yield what a value refers to, each with the step that leads there."""
        if (inner := unwrapped(value)) is not value:  # an executor has no bearing on a value
            yield ".fun", inner
        elif isinstance(value, Mapping):
            yield from ((f"[{_plain(key) or index}]", item) for index, (key, item) in enumerate(list(value.items())))
        elif isinstance(value, list | tuple):
            yield from ((f"[{index}]", item) for index, item in enumerate(value))
        elif isinstance(value, functools.partial):
            yield from {".func": value.func, ".args": value.args, ".keywords": value.keywords}.items()
        elif isinstance(value, types.MethodType):
            yield from {".func": value.__func__, ".self": value.__self__}.items()
        elif isinstance(value, property | functools.cached_property):
            yield ".get", getattr(value, "fget", None) or getattr(value, "func", None)
        elif "__wrapped__" in dir(value) and not (inspect.isfunction(value) and is_users(value)):
            yield ".wrapped", value.__wrapped__  # as under `jax.jit`
        elif inspect.isfunction(value) and (is_users(value) or _package(value) == "jaxswarm"):
            yield from self._variables(path, value)
        elif inspect.isclass(value) and is_users(value):
            for kind in filter(is_users, value.__mro__):
                members = {name: member for name, member in vars(kind).items() if _is_written(name, member)}
                yield from ((f".{kind.__name__}.{name}", member) for name, member in members.items())
        elif not is_users(value) and _package(value) not in _PURE:
            self.hidden.append(path)
        elif not (inspect.ismodule(value) or inspect.isclass(value) or isinstance(value, logging.Logger)):
            if is_users(value):
                yield ".type", type(value)
            slots = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
            fields = {name: getattr(value, name, None) for name in slots} | getattr(value, "__dict__", {})
            yield from ((f".{name}", item) for name, item in fields.items() if not name.startswith("__"))

    def _variables(self, path: str, function: types.FunctionType) -> Iterator[tuple[str, Any]]:
        """Yield a function's closure and defaults, and the globals that a user's function names."""
        code = function.__code__
        found = {"defaults": (function.__defaults__, function.__kwdefaults__)}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                found[name] = cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        if is_users(function):
            names = sorted({name for each in _nested(code) for name in each.co_names})
            found = {name: function.__globals__[name] for name in names if name in function.__globals__} | found
            for name, module in list(found.items()):
                if inspect.ismodule(module) and is_users(module):
                    found |= {f"{name}.{each}": vars(module)[each] for each in names if each in vars(module)}
            steps = (step for each in _nested(code) for step in dis.get_instructions(each))
            imports = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
            outside = [name for name in imports if name.partition(".")[0] not in _PURE]
            self.hidden += [f"{path}.{name}" for name in [*outside, *filter(_READS.fullmatch, names)]]
        yield from ((f".{name}", value) for name, value in found.items())


def is_users(value: Any) -> bool:
    """Tell whether a module, function or class, or an object's class, is neither jaxswarm's nor installed."""
    name = _module_name(value)
    module = sys.modules.get(name)
    if module is None or name == "__main__":
        return name.partition(".")[0] not in _PURE
    file = getattr(module, "__file__", None) or ""
    return _package(value) != "jaxswarm" and file.endswith(".py") and not file.startswith(_LIBRARIES)


def _module_name(value: Any) -> str:
    if inspect.ismodule(value):
        return value.__name__
    if inspect.isfunction(value):  # a decorator may have given it another's `__module__`
        return str(value.__globals__.get("__name__"))
    return str((value if inspect.isclass(value) or inspect.isbuiltin(value) else type(value)).__module__ or "builtins")


def _package(value: Any) -> str:
    return _module_name(value).partition(".")[0]


def _is_written(name: str, member: Any) -> bool:
    """Tell whether a class's member is its author's, and not one that Python or a dataclass adds."""
    if name.startswith(("__", "_abc_")):
        return inspect.isfunction(member) and member.__code__.co_filename != "<string>" and is_users(member)
    return True


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _nested(constant)


def _outline(value: Any) -> Any:
    """Return what stands for a value apart from its parts: a function's code, a container's size, or a name."""
    if inspect.isfunction(value) and is_users(value):
        return [
            (code.co_code, code.co_names, [_plain(each) for each in code.co_consts if each is not value.__doc__])
            for code in _nested(value.__code__)
        ]
    return len(value) if isinstance(value, Mapping | list | tuple) else getattr(value, "__name__", type(value).__name__)


def _plain(value: Any, depth: int = 0) -> str | None:
    """Return a value's whole content as text, or None if it is to be taken part by part."""
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, np.ndarray | jax.Array) or (hasattr(type(value), "to_numpy") and hasattr(value, "__array__")):
        return repr([described(value, []), labels_of(value)])
    # A short dict goes key by key, as it may hold a counter beside its data.
    by_key = isinstance(value, Mapping) and len(value) <= _MOST_KEYS and not depth
    if isinstance(value, Mapping | Set | list | tuple) and depth < 8 and not by_key:
        items = []
        for item in list(value.items() if isinstance(value, Mapping) else value):
            if (text := _plain(item, depth + 1)) is None:
                return None
            items.append(text)
        return repr(sorted(items) if isinstance(value, Set) else items)
    return None


def _digest(description: Any) -> str:
    return hashlib.sha256(repr(description).encode()).hexdigest()[:12]
