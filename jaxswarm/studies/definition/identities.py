"""What makes two entries of a study the same, here and in a folder of results."""

import json
from typing import Any, NamedTuple

from jaxswarm.formats.identity import described, labels_of


class Identity(NamedTuple):
    """A description of an entry, and what it could not describe."""

    text: str
    opaque: list[Any]  # the user's functions and objects, of which the text holds only the names
    labels: list[Any]  # the members of its sets and the names in its tables, which the text lacks

    def is_surely(self, other: "Identity") -> bool:
        same_data = (self.text, self.labels) == (other.text, other.labels)
        return same_data and list(map(id, self.opaque)) == list(map(id, other.opaque))

    def describing(self, name: str, description: Any) -> "Identity":
        """Return the same with another name and another description of its facts."""
        _, _, *wording = json.loads(self.text)
        return self._replace(text=json.dumps([name, description, *wording]))


def identify(name: str, facts: Any, wording: Any) -> Identity:
    """Return an entry's identity: its facts, and also its wording where they cannot be described in full."""
    opaque: list[Any] = []
    parts = [name, described(facts, opaque)]
    return Identity(json.dumps([*parts, described(wording, [])] if opaque else parts), opaque, labels_of(facts))
