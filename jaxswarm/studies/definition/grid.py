"""Entries whose lists are the axes of a grid, and labels that tell the grid's points apart."""

import collections
import itertools
import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxswarm.components.schedules import FromCount, Linear

_NEVER_AXES = ("bounds", "init_bounds", "x0", "args", "constraints", "operators", "reference")
_LONG_DECIMAL = re.compile(r"(?<![\w.])(?:[1-9]\d{0,2}\.\d{7,}|0\.0*[1-9]\d{7,})(?:e[-+]\d+)?(?![\w.])")
_LEAST_DIGITS = 3
_MOST_DIGITS = 12


def size(entry: Mapping[str, Any]) -> int:
    """Return the number of points in an entry's grid."""
    return math.prod(map(len, _axes(entry)))


def points(entry: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the entry with one value from each of its lists, in every way."""
    for values in itertools.product(*_axes(entry)):
        yield dict(zip(entry, values, strict=True))


def values(entry: Mapping[str, Any], key: str) -> Sequence[Any]:
    """Return the values that a key takes in an entry's grid. One that is absent takes None."""
    return _axes({key: entry.get(key)})[0]


def _axes(entry: Mapping[str, Any]) -> list[Sequence[Any]]:
    axes: list[Sequence[Any]] = []
    for key, value in entry.items():
        if key not in _NEVER_AXES and isinstance(value, np.ndarray | jax.Array | np.generic):
            array = np.asarray(value)  # a float32 counts as the decimal that was typed
            value = (array.astype(str).astype(float) if array.dtype == np.float32 else array).tolist()
        axes.append(value if key not in _NEVER_AXES and isinstance(value, list | tuple | range) else [value])
        if not axes[-1]:
            raise ValueError(f"{key} is an empty list, which leaves nothing to run")
    return axes


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_text(value: Any) -> str:
    """Return a value as a table shows it, the same in every process."""
    if is_number(value):
        return f"{value:.{_MOST_DIGITS}g}"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Linear):
        return f"{type(value).__name__.lower()}({as_text(value.start)}, {as_text(value.end)})"
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{', '.join([*map(as_text, value[:4]), *['...'] * (len(value) > 4)])}]"
    value = value.function if isinstance(value, FromCount) else value
    return getattr(value, "__name__", None) or re.sub(r" at 0x[0-9a-f]+", "", str(value))


def distinct_labels(stems: list[str], details: list[Mapping[str, Any]]) -> list[str]:
    """Return each stem with the details in which it differs from others of that stem, and a number if need be."""
    texts = _shortened([{key: as_text(value) for key, value in detail.items()} for detail in details])
    counts, pairs = collections.Counter(stems), collections.Counter[tuple[str, str, str]]()
    for stem, text in zip(stems, texts, strict=True):
        pairs.update((stem, *pair) for pair in text.items())
    labels, seen = [], collections.Counter[str]()
    for stem, text in zip(stems, texts, strict=True):
        differing = [f"{key}={value}" for key, value in text.items() if pairs[stem, key, value] < counts[stem]]
        label = " ".join([stem, *differing])
        seen[label] += 1
        labels.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return labels


def _shortened(texts: list[dict[str, str]]) -> list[dict[str, str]]:
    """Round each long decimal, such as a third, to the fewest digits from three that keep a key's values apart."""

    def rounded(text: str, digits: int) -> str:
        return _LONG_DECIMAL.sub(lambda found: f"{float(found[0]):.{digits}g}", text)

    values = collections.defaultdict[str, set[str]](set)
    for key, text in itertools.chain.from_iterable(each.items() for each in texts):
        values[key].add(text)
    digits = dict.fromkeys(values, _LEAST_DIGITS)
    for key, own in values.items():
        while len({rounded(text, digits[key]) for text in own}) < len(own) and digits[key] < _MOST_DIGITS:
            digits[key] += 1
    return [{key: rounded(text, digits[key]) for key, text in each.items()} for each in texts]
