"""Let a folder's cells go on under the revisions of the methods that began them."""

import dataclasses
from collections.abc import Collection

from jaxswarm.methods.registry import plain_name
from jaxswarm.studies.definition.study import Cell


def under_saved_revisions(cells: list[Cell], saved: Collection[str]) -> list[Cell]:
    """Return the cells, with each plain name standing for the revision that began the `saved` cell ids.

    A name means one revision in a whole study, so that new problems and settings are comparable with the old.
    """
    if not saved:
        return cells
    earlier = {variant: variant.earlier_revisions() for variant in dict.fromkeys(cell.variant for cell in cells)}
    unclaimed = set(saved) - {cell.id for cell in cells}
    begun: dict[str | None, int] = {}
    for cell in cells:
        for revision, variant in earlier[cell.variant].items():
            if dataclasses.replace(cell, variant=variant).id in unclaimed:
                begun[plain_name(cell.variant.method)] = revision

    def continued(cell: Cell) -> Cell:
        variant = earlier[cell.variant].get(begun.get(plain_name(cell.variant.method), 0))
        return cell if variant is None else dataclasses.replace(cell, variant=variant)

    return list(map(continued, cells))
