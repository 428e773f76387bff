"""Keep our tracing of users' code out of JAX's caches, where it would go stale.

JAX keeps the trace of a jitted function, or of a loop's body, for as long as that function lives. It would then ignore
a change in what the function reads, both for us and for its owner. A trace that the owner has made is left in use,
since that is what their function gives.

JAX has no public way to drop one trace, so this reaches into its caches. Where they are not as we know them, each
trace gets a context of its own instead, which is slower.
"""

import collections
import contextlib
import dataclasses
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax._src import ad_checkpoint, custom_derivatives, pjit
from jax._src.interpreters import partial_eval

_UNCHANGING = ("jax._src.numpy.", "jax._src.nn.", "jax._src.scipy.", "jax._src.random", "jaxswarm.")

_TRACES: Any = getattr(partial_eval, "trace_to_jaxpr", None)
_CHECKPOINTS: Any = getattr(ad_checkpoint, "_trace_to_jaxpr", None)
_JIT_PARAMETERS: Any = getattr(pjit, "_infer_params_cached", None)
_CLOSURES: Any = getattr(custom_derivatives, "_closure_convert_for_avals", None)
_CAN_EVICT = hasattr(_CLOSURES, "cache_clear") and all(
    hasattr(cache, "evict_weakref") for cache in (_TRACES, _CHECKPOINTS, _JIT_PARAMETERS)
)

_context = jax.make_user_context(None)  # it is part of the key of every cache of traces


@dataclasses.dataclass
class _Listing:
    """The functions in JAX's caches, once for each of their traces, as of a count of misses."""

    misses: int = -2
    functions: list["weakref.ref[Any]"] = dataclasses.field(default_factory=list)


_latest = _Listing()
_unspoilt = collections.deque[object](maxlen=4)  # contexts in which only JAX's own functions were traced


class Scope(NamedTuple):
    """A block of `temporary_traces`."""

    context: object = None

    def keep(self) -> None:
        """Say that the block has ended and traced no user's function within another, so its context can serve again."""
        if self.context is not None:
            _unspoilt.append(self.context)


def temporary_traces() -> contextlib.AbstractContextManager[Scope]:
    """Forget, at the end of the block, the traces of users' functions that it adds to JAX's caches."""
    return _evicting() if _CAN_EVICT else _in_own_context()


@contextlib.contextmanager
def _evicting() -> Iterator[Scope]:
    misses = _misses()
    # A listing is slow, so a warm call takes the last. The one miss since then is the trace that this block is in.
    before = _latest.functions if 0 <= misses - _latest.misses <= 1 else _functions()
    try:
        yield Scope()
    finally:
        if _misses() != misses:
            _evict_all_but(before)
            before = _functions()
        vars(_latest).update(misses=_misses(), functions=before)


def _misses() -> int:
    return _TRACES.cache_info().misses + _CHECKPOINTS.cache_info().misses


def _functions() -> list["weakref.ref[Any]"]:
    return [key[0] for cache in (_TRACES, _CHECKPOINTS) for key in cache.cache_keys()]


def _evict_all_but(before: list["weakref.ref[Any]"]) -> None:
    """Evict each user's function that has more traces than it had."""
    functions = [reference() for reference in _functions()]
    gained = collections.Counter(map(id, functions)) - collections.Counter(id(reference()) for reference in before)
    for function in {id(each): each for each in functions if id(each) in gained}.values():
        if function is not None and not _is_unchanging(function):
            for cache in (_TRACES, _CHECKPOINTS, _JIT_PARAMETERS):
                cache.evict_weakref(function)
            _CLOSURES.cache_clear()


def _is_unchanging(function: object) -> bool:
    """Tell whether a function is one of JAX's or of ours that runs no user's code."""
    name = getattr(function, "__qualname__", "<locals>")
    is_closed = "<locals>" not in name and name != "_piecewise"
    return is_closed and str(getattr(function, "__module__", "")).startswith(_UNCHANGING)


@contextlib.contextmanager
def _in_own_context() -> Iterator[Scope]:
    try:
        context = _unspoilt.pop()
    except IndexError:
        context = object()
    with _context(context):
        yield Scope(context)


def is_remembered(constant: object) -> bool:
    """Tell whether JAX uses a trace's constant, for as long as it lives, in the place of a NumPy array.

    Where it is a 32-bit copy, it hides any change that is made to that array in place.
    """
    return isinstance(constant, np.ndarray) and bool(_cache_entries(constant))


def forget(constant: object) -> None:
    """Have JAX read anew the array of a constant that `is_remembered`."""
    for reference in _cache_entries(constant):
        reference.__callback__(reference)


def _cache_entries(constant: object) -> list[Any]:
    """Return the weak references by which jaxlib would learn that a constant has been freed."""
    return [each for each in weakref.getweakrefs(constant) if type(each.__callback__).__module__ == "nanobind"]
