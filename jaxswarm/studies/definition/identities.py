"""What makes two entries of a study the same, here and in a folder of results."""

import json
from typing import Any, NamedTuple

from jaxswarm.run.identity import described


class Identity(NamedTuple):
    text: str
    opaque: list[Any]  # the user's functions and objects, of which the text holds only the names

    def is_surely(self, other: "Identity") -> bool:
        return self.text == other.text and list(map(id, self.opaque)) == list(map(id, other.opaque))


def identify(name: str, facts: Any, wording: Any) -> Identity:
    """By the facts alone, where they can be described in full. Otherwise also by how the entry is written."""
    opaque: list[Any] = []
    parts = [name, described(facts, opaque)]
    return Identity(json.dumps([*parts, described(wording, [])] if opaque else parts), opaque)
