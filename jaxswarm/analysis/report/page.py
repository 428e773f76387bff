"""Choose what the page shows, and fill in its template."""

import os
from importlib import resources
from pathlib import Path

import jinja2
import pandas as pd

from jaxswarm.analysis import plots
from jaxswarm.analysis.plots.progress import keep_cases_with_goals
from jaxswarm.analysis.report import statements
from jaxswarm.analysis.report.evidence import Evidence, gather_evidence
from jaxswarm.analysis.report.pictures import render_plot, setting_grids
from jaxswarm.analysis.tables import format_number
from jaxswarm.formats.atomic import written_atomically
from jaxswarm.studies.store.results import Results

_Section = dict[str, object]  # the values that one part of the template shows

# The most that a page shows of each, so that any study gives one that is quick to write and to open.
_MOST = {"cases": 100, "plotted": 24, "rows": 20, "lines": 10, "duels": 12, "heatmaps": 4, "failures": 20}


def write_report(results: Results, path: str | os.PathLike[str], floor: float | None = None) -> None:
    """Write one HTML page that needs no other file, no network and no script."""
    evidence = gather_evidence(results, floor)
    templates = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(number=format_number, counted=statements.counted, listed=statements.listed)
    source = (resources.files("jaxswarm.analysis.report") / "page.html").read_text(encoding="utf-8")
    page = templates.from_string(source).render(
        title=results.title or "Study report",
        environment=results.environment,
        floor=floor,
        most=_MOST,
        count={
            "runs": len(evidence.runs),
            "variants": evidence.runs["variant"].nunique(),
            "cases": evidence.runs["case"].nunique(),
            "failures": len(results.failures),
        },
        conclusions=list(statements.conclusions(evidence)),
        cautions=list(statements.cautions(results, evidence)),
        failures=results.failures.head(_MOST["failures"]).to_dict("records"),
        all_pairs=evidence.all_pairs,
        overall=None if evidence.ranks is None else _overall(results, evidence, evidence.ranks),
        runtimes=_runtimes(results, evidence),
        heatmaps=_heatmaps(results, evidence),
        cases=_cases(results, evidence),
    )
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with written_atomically(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _overall(results: Results, evidence: Evidence, ranks: pd.DataFrame) -> _Section | None:
    """Return the rank diagram and the head-to-head wins, or None for a single case."""
    if evidence.runs["case"].nunique() < 2:
        return None
    shown = ranks.head(_MOST["rows"])
    leaders = list(shown["variant"].head(_MOST["duels"]))
    won = evidence.duels[evidence.duels["verdict"] == "better"].groupby(["variant", "against"]).size()
    return {
        "diagram": render_plot(
            plots.ranks, results, evidence.floor, top=_MOST["rows"], size=(6.4, 1.7 + 0.28 * len(shown))
        ),
        "variants": leaders,
        "wins": [[won.get((first, second), 0) for second in leaders] for first in leaders],
    }


def _runtimes(results: Results, evidence: Evidence) -> _Section | None:
    """Return the plot of running times over all cases, or None if no case has a goal."""
    runs = evidence.runs
    order = runs["variant"].unique() if evidence.ranks is None else evidence.ranks["variant"]
    variants = list(order)[: _MOST["lines"]]
    pooled = keep_cases_with_goals(runs[runs["variant"].isin(variants)])
    if pooled.empty:
        return None
    return {
        "image": render_plot(plots.runtimes, results, evidence.floor, variants=variants),
        "targets": pooled.loc[pooled["target"].notna(), "case"].nunique(),
        "cases": pooled["case"].nunique(),
    }


def _heatmaps(results: Results, evidence: Evidence) -> list[_Section]:
    """Return a heat map for each method that varies two settings. Only the first few get an image."""
    maps: list[_Section] = []
    for index, (method, x, y, variants) in enumerate(setting_grids(results, evidence.runs)):
        image = None
        if index < _MOST["heatmaps"]:
            image = render_plot(plots.heatmap, results.select(variant=variants), evidence.floor, x=x, y=y)
        total = evidence.runs.loc[evidence.runs["method"] == method, "variant"].nunique()
        maps.append({"method": method, "x": x, "y": y, "image": image, "sliced": len(variants) < total})
    return maps


def _cases(results: Results, evidence: Evidence) -> list[_Section]:
    """Return each case's table and plots."""
    unequal = statements.unequal_budgets(evidence.runs)
    facts = evidence.runs.groupby("case")[["f_opt", "target"]].first()
    planned = results.cells.groupby("case")["variant"].unique()
    cases: list[_Section] = []
    for index, name in enumerate(evidence.standings["case"].unique()[: _MOST["cases"]]):
        rows = evidence.standings[evidence.standings["case"] == name]
        present, f_opt = set(rows["variant"]), facts.at[name, "f_opt"]
        cases.append(
            {
                "name": name,
                **{key: None if pd.isna(value) else value for key, value in facts.loc[name].items()},
                "rows": rows.head(_MOST["rows"]).to_dict("records"),
                "digits": 6 if pd.isna(f_opt) else 3,
                "variants": len(rows),
                "rivals": list(rows.loc[~rows["leads"] & (rows["verdict"] != "worse"), "variant"]),
                "missing": [variant for variant in planned[name] if variant not in present],
                "unequal": unequal.get(name),
                "images": _case_plots(results, name, rows, evidence.floor) if index < _MOST["plotted"] else None,
            }
        )
    return cases


def _case_plots(results: Results, case: str, rows: pd.DataFrame, floor: float | None) -> dict[str, str]:
    """Return the two images of a case, by name. `rows` are its standings."""
    # Selecting the case keeps each plot quick, and a variant's colour is its place among the case's cells.
    results, variants = results.select(case=case), list(rows["variant"].head(_MOST["lines"]))
    # Final values say little once runs stop at a target.
    second = plots.runtimes if rows["success_rate"].iloc[0] > 0.5 else plots.boxes
    return {plot.__name__: render_plot(plot, results, floor, variants=variants) for plot in (plots.convergence, second)}
