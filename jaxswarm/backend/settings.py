"""JAX's settings: those under which the engine works, and how a thread takes them from another."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax

from jaxswarm.backend.platform import chosen_platform, tuned_for
from jaxswarm.backend.versions import enable_x64, x64_enabled


@contextlib.contextmanager
def nans_allowed() -> Iterator[None]:
    """Turn off JAX's own checks for NaN and infinity, which are ordinary values in a state."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """Lift JAX's strict checks on transfers and type promotion. The engine mixes NumPy and JAX, and kinds of number."""
    with jax.transfer_guard("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def run_settings() -> Iterator[None]:
    """Set JAX up for a run that Python drives. Its loop cannot run uncompiled: `js.host` is the way to debug."""
    with engine_settings(), nans_allowed(), jax.disable_jit(False):
        yield


class _Option(NamedTuple):
    """A setting that JAX keeps for each thread."""

    read: Callable[[], Any]
    scoped: Callable[[Any], AbstractContextManager[Any]]


def _option(state: Any, default: Any = None) -> _Option:
    return _Option(lambda: state.value or default, state)


_OPTIONS = (
    _Option(x64_enabled, enable_x64),
    _Option(chosen_platform, tuned_for),
    _Option(lambda: jax.config.jax_disable_jit, jax.disable_jit),
    _option(jax.default_device),
    _option(jax.default_matmul_precision),
    _option(jax.numpy_dtype_promotion),
    _option(jax.numpy_rank_promotion),
    _option(jax.debug_nans, False),
    _option(jax.debug_infs, False),
    _option(jax.transfer_guard_host_to_device, "allow"),
    _option(jax.transfer_guard_device_to_device, "allow"),
    _option(jax.transfer_guard_device_to_host, "allow"),
)


class ThreadSettings:
    """The JAX settings of the thread that makes this object. No other thread sees those of a `with` block."""

    def __init__(self) -> None:
        self._values = [option.read() for option in _OPTIONS]

    def applied(self) -> AbstractContextManager[Any]:
        """Give this thread those settings until the `with` block ends. It is quick where it has them already."""
        stack = contextlib.ExitStack()
        for option, value in zip(_OPTIONS, self._values, strict=True):
            if option.read() != value:
                stack.enter_context(option.scoped(value))
        return stack
