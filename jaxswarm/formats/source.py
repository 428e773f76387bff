"""Digests of a user's code and of all the data that it can reach, taken without running it.

Equal digests show that two functions are the same, short of what is `hidden`. Unequal ones show nothing, since a log
line or another Python changes them too, so they only call for a test of the values. Data is pickled straight into a
hash: nothing is kept, and nothing is ever unpickled.
"""

import collections
import concurrent.futures
import dis
import functools
import hashlib
import inspect
import logging
import numbers
import pickle
import random
import re
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxswarm.objective.functions import Host, Noisy

_MOST_ITEMS, _MOST_KEYS, _MOST_BYTES = 500, 32, 2**30
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_PURE = frozenset(
    """abc bisect builtins chex cmath collections concurrent contextlib copy copyreg dataclasses datetime dateutil
    decimal diffrax enum equinox flax fractions functools heapq itertools jax jaxlib jaxswarm logging math numbers numpy
    operator optax pandas pathlib pyarrow random re scipy sklearn statistics threading time types typing warnings
    zoneinfo""".split()  # noqa: SIM905
)
"""Libraries whose answers depend on their arguments alone, or that do not bear on a value, apart from `_READS`."""

_READS = re.compile(r"open|input|load\w*|(mm)?read(_\w+|lines?)?|fetch_\w+|genfromtxt|fromfile|memmap|eval|exec")
_CODE = (types.FunctionType, types.ModuleType, type)
_RANDOM = (random.Random, np.random.Generator, np.random.RandomState)
_NO_BEARING = (*_RANDOM, logging.Logger, concurrent.futures.Executor, threading.Event, type(threading.Lock()))

Parts = Iterator[tuple[str, Any]]  # what a value refers to, each with the step that leads there


class Source:
    """What some named objects are made of.

    Attributes:
        digests: of each piece of code or data, by its path from one of the names, such as "objective.model.rate".
        hidden: the paths of what cannot be looked into, such as files, other programs and compiled libraries.
    """

    def __init__(self, roots: Mapping[str, Any]) -> None:
        self.digests: dict[str, str] = {}
        self.hidden: list[str] = []
        self._counts: dict[str, Any] = {}  # the scalars, and the lengths of what may be a log or a cache
        seen: dict[int, Any] = {}  # it keeps each object alive, so that no id is used twice
        pending = list(roots.items())
        for path, value in pending:
            if len(self.digests) >= _MOST_ITEMS:
                self.hidden.append(path)
                break
            if id(value) in seen:
                continue
            digest = _Digest()
            try:
                pending += [(path + step, part) for step, part in self._read(path, value, digest)]
            except Exception:  # it cannot be pickled, is too large, or is a broken object of the user's
                self.hidden.append(path)
            self.digests[path] = digest.hash.hexdigest()[:12]
            if not _is_scalar(value):
                seen[id(value)] = value

    def counters(self, later: "Source") -> tuple[str, ...]:
        """Return the paths of the counters, logs and caches: the scalars and the lengths that have changed since."""
        return tuple(path for path, count in self._counts.items() if later._counts.get(path) != count)

    def _read(self, path: str, value: Any, digest: "_Digest") -> Parts:
        """Write what a value itself holds into `digest`, and yield its parts."""
        kind = type(value)
        sized = issubclass(kind, dict | list | tuple | set | collections.deque)
        short = issubclass(kind, dict | list | tuple) and len(value) <= _MOST_KEYS
        if _is_scalar(value) or short or (sized and not issubclass(kind, dict)):
            self._counts[path] = len(value) if sized else repr(value)
        if issubclass(kind, _CODE):
            yield from self._code(path, value, digest)
        elif kind in (Host, Noisy):
            yield ".fun", value.fun
        elif kind is types.MethodType:
            yield from {".func": value.__func__, ".self": value.__self__}.items()
        elif kind is functools.partial:
            yield from {".func": value.func, ".args": value.args, ".keywords": value.keywords}.items()
        elif kind in (property, functools.cached_property):
            yield from ((f".{name}", getattr(value, name, None)) for name in ("fget", "fset", "func"))
        elif (
            short or kind is types.SimpleNamespace or (is_users(kind) and not sized and kind.__new__ is object.__new__)
        ):
            yield from _members(value, digest)  # one by one, as a counter may stand beside the data
        elif not is_users(kind) and hasattr(value, "__wrapped__"):  # as under `jax.jit`
            yield ".wrapped", value.__wrapped__
        else:
            if kind is types.BuiltinFunctionType and (_READS.fullmatch(value.__name__) or not _is_pure(value)):
                self.hidden.append(path)
            pickler = _Pickler(digest)
            pickler.dump(sorted(value, key=repr) if issubclass(kind, set | frozenset) else value)
            yield from ((f".{getattr(each, '__name__', '')}", each) for each in pickler.code)

    def _code(self, path: str, value: Any, digest: "_Digest") -> Parts:
        """Read a function, a class or a module."""
        own = is_users(value)
        if not own:
            digest.write(value.__name__.encode())
            if not _is_pure(value) or _READS.fullmatch(value.__name__):
                self.hidden.append(path)
                return
        if inspect.isfunction(value):
            yield from self._function(path, value, digest) if own else _closure(value)
        elif own:
            for owner in [value] if inspect.ismodule(value) else filter(is_users, value.__mro__):
                step = "" if owner is value and inspect.ismodule(value) else f".{owner.__name__}"
                yield from ((f"{step}.{name}", each) for name, each in vars(owner).items() if _is_written(name, each))
            fields = vars(value).get("__dataclass_fields__", {}).values()
            yield from ((f".{each.name}", each.default_factory) for each in fields if callable(each.default_factory))

    def _function(self, path: str, function: types.FunctionType, digest: "_Digest") -> Parts:
        """Read a user's function: its code, its closure and the globals that it names."""
        codes = list(_nested(function.__code__))
        for code in codes:
            constants = [each for each in code.co_consts if not inspect.iscode(each) and each is not function.__doc__]
            texts = [sorted(map(repr, each)) if isinstance(each, frozenset) else each for each in constants]
            digest.write(repr([code.co_code, code.co_names, texts]).encode())
        steps = [step for code in codes for step in dis.get_instructions(code)]
        names = sorted({name for code in codes for name in code.co_names})
        imports = [step.argval for step in steps if step.opname == "IMPORT_NAME"]
        outside = [name for name in imports if name.partition(".")[0] not in _PURE]
        self.hidden += [f"{path}.{name}" for name in [*outside, *filter(_READS.fullmatch, names)]]
        used = sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"} & function.__globals__.keys())
        for step, value in [*((f".{name}", function.__globals__[name]) for name in used), *_closure(function)]:
            yield from _named_in(step, value, names)


class _Digest:
    """A file that keeps only a hash of what is written to it."""

    def __init__(self) -> None:
        self.hash, self._size = hashlib.sha256(), 0

    def write(self, data: Any) -> None:
        raw = data.raw() if isinstance(data, pickle.PickleBuffer) else data
        self._size += len(raw)
        if self._size > _MOST_BYTES:
            raise OverflowError
        self.hash.update(raw)


class _Pickler(pickle.Pickler):
    """Writes data, and sets aside the `code` that it meets."""

    def __init__(self, digest: _Digest) -> None:
        super().__init__(digest, protocol=5)
        self.code: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if issubclass(type(value), _NO_BEARING):
            return str, ()
        if issubclass(type(value), _CODE) and (is_users(value) or not _is_pure(value) or not callable(value)):
            self.code.append(value)
            return str, (value.__name__,)
        return NotImplemented


def is_users(code: Any) -> bool:
    """Tell whether a module, a function or a class is neither jaxswarm's nor installed."""
    name = _module_name(code)
    module = sys.modules.get(name)
    if module is None or name == "__main__":
        return not _is_pure(code)
    file = vars(module).get("__file__") or ""
    return name.partition(".")[0] != "jaxswarm" and file.endswith(".py") and not file.startswith(_LIBRARIES)


def _is_pure(code: Any) -> bool:
    return _module_name(code).partition(".")[0].lstrip("_") in _PURE


def _module_name(code: Any) -> str:
    if inspect.isfunction(code):  # a decorator may have given it another's `__module__`
        return str(code.__globals__.get("__name__"))
    return code.__name__ if inspect.ismodule(code) else str(code.__module__ or "builtins")


def _is_scalar(value: Any) -> bool:
    return issubclass(type(value), (type(None), str, numbers.Number, np.generic))


def _is_written(name: str, member: Any) -> bool:
    """Tell whether a member of a class or a module is its author's, and not one that Python or a dataclass adds."""
    if name.startswith(("__", "_abc_")):
        return inspect.isfunction(member) and name != "__annotate_func__" and is_users(member)
    return True


def _members(value: Any, digest: _Digest) -> Parts:
    """Yield a short container's items, and an object's class and attributes."""
    kind = type(value)
    if issubclass(kind, dict | list | tuple):
        items = list(dict.items(value) if issubclass(kind, dict) else enumerate(value))
        digest.write(b"%d" % len(items))
        yield from ((f"[{key!r}]" if _is_scalar(key) else f"[{n}]", item) for n, (key, item) in enumerate(items))
        yield from ((f".key{n}", key) for n, (key, _) in enumerate(items) if not _is_scalar(key))
    if kind not in (dict, list, tuple):
        yield ".type", kind
        slots = [name for base in kind.__mro__ for name, each in vars(base).items() if inspect.ismemberdescriptor(each)]
        fields = {name: getattr(value, name, None) for name in slots if name != "__dict__"}
        fields |= vars(value) if kind.__dictoffset__ else {}
        yield from ((f".{name}", item) for name, item in fields.items() if name == "__wrapped__" or name[:2] != "__")


def _closure(function: types.FunctionType) -> Parts:
    """Yield what a function holds. Of one that a library has wrapped, as `jax.vmap` does, that is the inner one."""
    if "__wrapped__" in vars(function) and _module_name(function).startswith("jax."):
        yield ".wrapped", vars(function)["__wrapped__"]
        return
    if is_users(function):
        yield from {".defaults": function.__defaults__, ".keywords": function.__kwdefaults__}.items()
        yield from ((f".{name}", value) for name, value in vars(function).items())
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if cell != types.CellType():  # it has been assigned
            yield f".{name}", cell.cell_contents


def _named_in(step: str, value: Any, names: list[str], depth: int = 0) -> Parts:
    """Yield a value, or of a user's module only the members that a function names."""
    members = vars(value) if type(value) is types.ModuleType and is_users(value) and depth < 5 else {}
    if "getattr" in names or not (named := [name for name in names if name in members]):
        yield step, value
        return
    for name in named:
        yield from _named_in(f"{step}.{name}", members[name], names, depth + 1)


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in filter(inspect.iscode, code.co_consts):
        yield from _nested(constant)
