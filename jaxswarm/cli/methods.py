"""A method as it is typed on the command line."""

import tomllib
from typing import Any

from jaxswarm.core.method import Method
from jaxswarm.studies.definition.source import Place
from jaxswarm.studies.definition.variants import read_variant


def method_from_arguments(name: str, assignments: list[str]) -> Method:
    """`name` is a registered name, or `module:object` for a method or for a function that builds one."""
    variant = read_variant({"name": name} | dict(map(_setting, assignments)), Place(title="audit"))
    variant.refuse_if_retired()
    return variant.method


def _setting(assignment: str) -> tuple[str, Any]:
    """A value is read as TOML, in either case, or else taken as a name."""
    name, equals, text = assignment.partition("=")
    if not equals:
        raise ValueError(f"a setting is written as NAME=VALUE, not {assignment!r}")
    try:
        return name, tomllib.loads(f"value = {text.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return name, text
