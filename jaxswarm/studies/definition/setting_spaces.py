"""The settings of a method that a tuning searches, as points of the unit cube."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxswarm.components.schedules import Geometric, Linear
from jaxswarm.core.checks import known_name, spelling
from jaxswarm.methods.registry import RECIPES
from jaxswarm.methods.tuning_spaces import AUTO_ELSEWHERE, SPACES
from jaxswarm.studies.definition.axes import Axis, Options, Range, read_axis
from jaxswarm.studies.definition.cases import Case
from jaxswarm.studies.definition.variants import Variant

_SCHEDULES = {"linear": Linear, "geometric": Geometric}
_MOST_PROGRAMS = 6  # values of a range, where each takes a compile
_LEAST_GENERATIONS = 10  # that a population of a default space must leave
_MOST_AXES = 50
_PROBES = 100  # of a space, of which the method must take some


class Dimension(NamedTuple):
    """One axis of a space: a setting, or one end of a setting's schedule."""

    setting: str
    axis: Axis
    schedule: str | None = None  # "linear" or "geometric"
    end: str = ""  # of that: "start" or "end"

    @property
    def name(self) -> str:
        return f"{self.setting} {self.end}".strip()

    def within(self, settings: Mapping[str, Any]) -> Any:
        """Return its value among a method's settings. It is NaN where they have none of its kind."""
        value = settings.get(self.setting, np.nan)
        if self.schedule is None:
            return value
        return getattr(value, self.end) if type(value) is _SCHEDULES[self.schedule] else np.nan


@dataclasses.dataclass(frozen=True, eq=False)
class SettingSpace:
    """The variants that a tuning may try: a `base`, with any values along the `dimensions`."""

    base: Variant
    dimensions: tuple[Dimension, ...]

    def variant(self, point: Sequence[float] | np.ndarray) -> Variant:
        """Return the variant at a point of the unit cube, or raise `ValueError` if the method refuses it."""
        return self._variant([each.axis.value(place) for each, place in zip(self.dimensions, point, strict=True)])

    def default(self) -> tuple[np.ndarray, Variant] | None:
        """Return the point and the variant of the method's default settings, or None unless the space holds them."""
        values = [each.within(self.base.recipe.defaults) for each in self.dimensions]
        places = [each.axis.place(value) for each, value in zip(self.dimensions, values, strict=True)]
        return None if None in places else (np.array(places), self._variant(values))

    def _variant(self, values: list[Any]) -> Variant:
        settings: dict[str, Any] = {}
        for dimension, value in zip(self.dimensions, values, strict=True):
            if dimension.schedule is None:
                settings[dimension.setting] = value
            else:
                settings.setdefault(dimension.setting, {dimension.schedule: []})[dimension.schedule].append(value)
        return self.base.with_settings(settings)


def read_space(variant: Variant, training: list[Case]) -> SettingSpace:
    """Read and check the `space` of a variant that is to be tuned on some cases."""
    given = _default_space(variant, training) if isinstance(variant.space, str) else variant.space or {}
    dimensions: list[Dimension] = []
    allowed = variant.recipe.setting_names
    for key, entry in given.items():
        setting = str(key) if allowed is None else known_name(f"{variant.stem} setting", key, allowed)
        if setting in variant.settings or setting in (each.setting for each in dimensions):
            raise ValueError(f"{setting} is given twice. Either fix it, or tune it")
        try:
            dimensions += [_suited(each, variant) for each in _dimensions(setting, entry)]
        except (ValueError, TypeError) as error:
            raise ValueError(f"{setting}: {error}") from error
    if len(dimensions) > _MOST_AXES:
        raise ValueError(f"a space may have {_MOST_AXES} settings, not {len(dimensions)}")
    if "population" in (each.setting for each in dimensions) and not _least_budget(training):
        raise ValueError("a larger population gets more evaluations, so to tune it give max_evaluations alone")
    space = SettingSpace(variant, tuple(dimensions))
    _refuse_unless_some_are_valid(space)
    return space


def _default_space(variant: Variant, training: list[Case]) -> dict[str, Any]:
    """Return a named method's space, without the settings that are given and the populations that do not fit."""
    name = next((name for name, recipe in RECIPES.items() if recipe is variant.recipe.build), None)
    if name is None:
        raise ValueError(
            f"{variant.stem} has no default space. Give the range of each setting to tune, as in "
            "space = { scale = [0.1, 2] }. In a study, an empty space leaves it untuned"
        )
    space = SPACES[name]
    if name == "auto" and any(each.traits.noisy or each.traits.orderings or each.traits.several for each in training):
        space = AUTO_ELSEWHERE
    space = {setting: entry for setting, entry in space.items() if setting not in variant.settings}
    if "population" in space:
        budget = _least_budget(training)
        usual = variant.recipe.defaults["population"]
        sizes = [size for size in space["population"]["choice"] if size == usual or size * _LEAST_GENERATIONS <= budget]
        space = space | {"population": {"choice": sizes}}
        if len(sizes) < 2:
            del space["population"]
    return space


def _least_budget(cases: list[Case]) -> int:
    """Return the fewest evaluations that any of the cases allows, or 0 if some case counts generations."""
    budgets = [case.limits.known_evaluations if case.limits.max_generations is None else 0 for case in cases]
    return min(budget or 0 for budget in budgets)


def _dimensions(setting: str, entry: Any) -> Iterator[Dimension]:
    """Yield a setting's one dimension, or the two ends of a schedule such as `{linear = [[0.5, 1], [0, 0.5]]}`."""
    kind = spelling(next(iter(entry))) if isinstance(entry, Mapping) and len(entry) == 1 else None
    if kind not in _SCHEDULES:
        yield Dimension(setting, read_axis(entry))
        return
    (ends,) = entry.values()
    if not isinstance(ends, list | tuple) or len(ends) != 2 or all(map(np.isscalar, ends)):
        raise ValueError(f"a schedule needs a range for its start and its end, as in {{{kind} = [[0.5, 1], [0, 0.5]]}}")
    for end, each in zip(("start", "end"), ends, strict=True):
        yield Dimension(setting, Options((each,)) if np.isscalar(each) else read_axis(each), kind, end)


def _suited(dimension: Dimension, variant: Variant) -> Dimension:
    """Return a range of integers if the method takes no others, and a few values if each needs its own program."""
    axis = dimension.axis
    if dimension.schedule or not isinstance(axis, Range):
        return dimension

    def form(value: float) -> object:
        """Return what of the method at a value is compiled, or None if it refuses that value."""
        with contextlib.suppress(ValueError, TypeError):
            return jax.tree.structure(variant.with_settings({dimension.setting: value}).method)
        return None

    middle = round(axis.value(0.5))
    has_whole_ends = isinstance(axis.low, int) and isinstance(axis.high, int)
    if has_whole_ends and form(middle) is not None and form(middle + 0.5) is None and form(middle - 0.5) is None:
        axis = dataclasses.replace(axis, is_integer=True)
    forms = {form(axis.value(place)) for place in (0.1, 0.5, 0.9)} - {None}
    if len(forms) < 2 or variant.is_outside:
        return dimension._replace(axis=axis)
    if axis.is_integer and axis.high - axis.low < _MOST_PROGRAMS:
        return dimension._replace(axis=Options(tuple(range(int(axis.low), int(axis.high) + 1))))
    ends = axis.low, axis.high, _MOST_PROGRAMS
    ladder = np.geomspace(*ends) if axis.low > 0 else np.linspace(*ends)
    return dimension._replace(axis=Options(tuple(map(axis.rounded, ladder.tolist()))))


def _refuse_unless_some_are_valid(space: SettingSpace) -> None:
    """Raise if the method refuses a value of a choice, or a whole range, whatever the other settings are."""
    rng = np.random.default_rng(0)
    choices = [
        (index, each.axis.place(value))
        for index, each in enumerate(space.dimensions)
        if isinstance(each.axis, Options) and not each.axis.is_ordered
        for value in each.axis.values
    ]
    for index, place in [(None, None), *choices]:
        points = rng.random((_PROBES, len(space.dimensions)))
        if index is not None:
            points[:, index] = place
        for number, point in enumerate(points, 1):
            try:
                space.variant(point)
                break
            except ValueError:
                if number == _PROBES:
                    raise
