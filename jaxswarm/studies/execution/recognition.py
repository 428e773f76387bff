"""Tell whether the user's code in a study is that with which a folder's cells were begun."""

import functools
from itertools import repeat
from typing import Any, cast

from jaxswarm.engine.rehearsal import method_subject
from jaxswarm.formats.fingerprint import Fingerprint, ObjectiveSubject, Subject
from jaxswarm.objective.evaluator import Evaluator
from jaxswarm.studies.definition.cases import Case
from jaxswarm.studies.definition.outside import Outside
from jaxswarm.studies.definition.study import Cell
from jaxswarm.studies.definition.variants import Variant
from jaxswarm.studies.execution.groups import Group
from jaxswarm.studies.store.folder import Verdict

Stored = dict[str, dict[str, Any]]  # a cell's fingerprints, of its "objective" and its "method"


class UsersCode:
    """The objectives and the methods of a study's cells that are the user's own.

    Args:
        successors: by the id of each retired cell, the one whose objective it must have had.
        methods: whether to rehearse them. That takes a compile, which only a folder is worth.
    """

    def __init__(self, groups: list[Group], successors: dict[str, Cell], methods: bool) -> None:
        pairs = (pair for group in groups for pair in zip(group.cells, group.jobs or repeat(group.job), strict=False))
        jobs = {cell.case: job for cell, job in pairs if cell.case.has_users_code}

        @functools.cache
        def subject(owner: Case | Variant, dim: int) -> Subject | None:
            try:
                if isinstance(owner, Variant) and isinstance(owner.method, Outside):
                    # It is known by its source alone. The empty values say that what it imports is no cause for doubt.
                    return Subject({"solve": owner.method.solve}, Fingerprint(values=[])) if methods else None
                if isinstance(owner, Variant):
                    return method_subject(owner.method, dim) if methods else None
                job = jobs.get(owner)
                with owner.settings():
                    return job and ObjectiveSubject(owner.objective, cast(Evaluator, job.evaluator), job.setup.space)
            except Exception:  # if it fails in a run too, its cells will say so
                return None

        self._cells = {cell.id: cell for group in groups for cell in group.cells}
        self._subjects: dict[str, dict[str, Subject]] = {}
        for cell in self._cells.values():
            found = {"objective": subject(cell.case, cell.dim), "method": subject(cell.variant, cell.dim)}
            self._subjects[cell.id] = {name: each for name, each in found.items() if each}
        for retired, cell in successors.items():
            if retired not in self._cells and (objective := subject(cell.case, cell.dim)):
                self._cells[retired] = cell
                self._subjects[retired] = {"objective": objective}
        self._answers: dict[tuple[Any, ...], Any] = {}

    def fingerprints(self, cell: str) -> Stored:
        return {name: each.fingerprint._asdict() for name, each in self._subjects.get(cell, {}).items()}

    def judge(self, cell: str, stored: Stored, tolerance: float) -> Verdict:
        """Compare a cell's code with its stored fingerprints."""
        doubts, kept = {}, dict(stored)  # what is broken just now keeps its fingerprint
        for name, subject in self._subjects.get(cell, {}).items():
            owner = self._cells[cell].case if name == "objective" else self._cells[cell].variant
            then = Fingerprint(**stored.get(name, {}))
            with self._cells[cell].case.settings():
                found, doubt = self._once(subject.judge, then, tolerance)
            if found:
                return Verdict(f"{owner.label} has changed: it differs in {found[0]}")
            if doubt:
                doubts[f"the {name} {owner.label}"] = doubt
            if then.source is None:
                kept[name] = subject.fingerprint._asdict()
        return Verdict(None, doubts, kept)

    def updated(self, cell: str, stored: Stored) -> Stored:
        """Return a cell's fingerprints with what the sweep has shown of its code."""
        subjects = self._subjects.get(cell, {})
        return stored | {
            name: self._once(each.updated, Fingerprint(**stored[name]))._asdict() for name, each in subjects.items()
        }

    def _once(self, question: Any, *arguments: Any) -> Any:
        """Ask a subject once for all the cells that share it, since the answer may cost calls of the objective."""
        key = question, repr(arguments)
        if key not in self._answers:
            self._answers[key] = question(*arguments)
        return self._answers[key]
