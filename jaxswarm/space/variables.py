"""The kinds of variable that a search space is written in.

They are checked when the space is read, so that an error can say which variable is wrong.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from jax.typing import ArrayLike

Shape = int | tuple[int, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Real:
    """A real variable: floats from `low` to `high`, both included. Equal limits fix the variable.

    Args:
        low, high: numbers, or arrays that give each element its own limits. None or an infinity leaves a side
            open, and the search then needs an `x0` or `init_bounds` to start from.
        shape: the shape of the array that the objective receives. By default, that of the limits.
        log: search the logarithm, so that every decade gets the same attention.
        step: allow only `low`, `low + step`, `low + 2 step` and so on.
        periodic: the two limits are the same point, as for an angle, so the search passes from one to the other. The
            objective still gets values between them.
    """

    low: ArrayLike | Sequence[float | None] | None
    high: ArrayLike | Sequence[float | None] | None
    shape: Shape = ()
    log: bool = False
    step: float | None = None
    periodic: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Integer:
    """An integer variable, from `low` to `high`, both included.

    With `log`, every decade gets the same attention: k is drawn in proportion to log((k + 1) / k).
    """

    low: ArrayLike | Sequence[int]
    high: ArrayLike | Sequence[int]
    shape: Shape = ()
    log: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Binary:
    """A boolean variable, which works both as a mask and as 0 or 1 in sums and products."""

    shape: Shape = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Choice:
    """A categorical variable: one of `values`.

    Methods treat neighbours in the list as alike, so sort them if they have an order.

    A compiled objective needs numbers or arrays of one shape. Any objects work through `host` and through ask
    and tell.
    """

    values: Sequence[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Permutation:
    """An ordering of `n` things: an integer array that holds 0 to `n - 1` once each."""

    n: int


Variable = Real | Integer | Binary | Choice | Permutation
