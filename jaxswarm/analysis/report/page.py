"""Choose what the page shows, and fill in its template."""

from importlib import resources
from pathlib import Path

import jinja2
import pandas as pd

from jaxswarm.analysis import plots
from jaxswarm.analysis.outcomes import PAIR, unequal_budgets
from jaxswarm.analysis.plots.progress import has_running_times, keep_cases_with_goals
from jaxswarm.analysis.report import statements
from jaxswarm.analysis.report.evidence import MOST_IN_PAPER, Evidence
from jaxswarm.analysis.report.pictures import behaviour_plots, render_plot, setting_grids
from jaxswarm.analysis.tables import format_number
from jaxswarm.analysis.wording import counted, listed
from jaxswarm.formats.atomic import written_atomically

_Section = dict[str, object]  # the values that one part of the template shows

# The most that a page shows of each, so that any study gives one that is quick to write and to open.
_MOST = {"cases": 100, "plotted": 24, "rows": 20, "lines": 10, "duels": 12, "heatmaps": 4, "failures": 20}


def write_page(evidence: Evidence, path: Path) -> None:
    """Write one HTML page that needs no other file, no network and no script."""
    collection = evidence.collection
    templates = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    templates.filters.update(number=format_number, counted=counted, listed=listed)
    source = (resources.files("jaxswarm.analysis.report") / "page.html").read_text(encoding="utf-8")
    page = templates.from_string(source).render(
        title=evidence.title,
        environments=[study.environment for study in collection.studies.values()],
        tables=[name for place, name in enumerate(collection.names) if place not in collection.studies],
        floor=evidence.floor,
        average=evidence.average,
        papers=evidence.papers,
        exhibits=[exhibit for exhibit in evidence.exhibits if exhibit.name != "times"],  # each case has its seconds
        maximised=any((table["sign"] < 0).any() for table in (collection.runs, collection.quoted)),
        fronts=evidence.runs["reference"].notna().any(),
        only_fronts=len(evidence.runs) > 0 and evidence.runs["reference"].notna().all(),
        most=_MOST | {"paper": MOST_IN_PAPER},
        count={
            "runs": len(evidence.runs),
            "variants": evidence.runs["variant"].nunique(),
            "cases": evidence.runs["case"].nunique(),
            "failures": len(evidence.failures),
        },
        conclusions=list(statements.conclusions(evidence)),
        cautions=list(statements.cautions(evidence)),
        failures=evidence.failures.head(_MOST["failures"]).to_dict("records"),
        all_pairs=evidence.all_pairs,
        overall=None if evidence.ranks is None else _overall(evidence, evidence.ranks),
        runtimes=_runtimes(evidence),
        heatmaps=_heatmaps(evidence),
        cases=_cases(evidence),
    )
    with written_atomically(path) as draft:
        draft.write_text(page, encoding="utf-8")


def _overall(evidence: Evidence, ranks: pd.DataFrame) -> _Section | None:
    """Return the rank diagram and the head-to-head wins, or None for a single case."""
    if evidence.runs["case"].nunique() < 2:
        return None
    shown = ranks.head(_MOST["rows"])
    leaders = _best_first(evidence, evidence.runs)[: _MOST["duels"]]
    won = evidence.duels[evidence.duels["verdict"] == "better"].groupby(["variant", "against"]).size()
    return {
        "diagram": render_plot(
            plots.ranks,
            evidence.ranked,
            evidence.floor,
            top=_MOST["rows"],
            average=evidence.average,
            size=(6.4, 1.7 + 0.28 * len(shown)),
        ),
        "variants": leaders,
        "wins": [[won.get((first, second), 0) for second in leaders] for first in leaders],
    }


def _best_first(evidence: Evidence, runs: pd.DataFrame) -> list[str]:
    """Return the variants of some runs, by their mean ranks if there are any."""
    variants = runs["variant"].drop_duplicates()
    ranked = variants if evidence.ranks is None else evidence.ranks["variant"]
    return list(ranked[ranked.isin(variants)])


def _runtimes(evidence: Evidence) -> _Section | None:
    """Return the plot of running times over all cases, or None if no case has a goal."""
    runs = evidence.runs[has_running_times(evidence.runs)]
    variants = _best_first(evidence, runs)[: _MOST["lines"]]
    pooled = keep_cases_with_goals(runs[runs["variant"].isin(variants)])
    if pooled.empty:
        return None
    return {
        "image": render_plot(plots.runtimes, evidence.collection, evidence.floor, variants=variants),
        "targets": pooled.loc[pooled["target"].notna(), "case"].nunique(),
        "cases": pooled["case"].nunique(),
    }


def _heatmaps(evidence: Evidence) -> list[_Section]:
    """Return a heat map for each method that varies two settings. Only the first few get an image."""
    maps: list[_Section] = []
    for index, (method, x, y, variants) in enumerate(setting_grids(evidence.collection, evidence.runs)):
        image = None
        if index < _MOST["heatmaps"]:
            image = render_plot(
                plots.heatmap, evidence.collection.select("variant", variants), evidence.floor, x=x, y=y
            )
        total = evidence.runs.loc[evidence.runs["method"] == method, "variant"].nunique()
        maps.append({"method": method, "x": x, "y": y, "image": image, "sliced": len(variants) < total})
    return maps


def _cases(evidence: Evidence) -> list[_Section]:
    """Return each case's table and plots."""
    unequal = unequal_budgets(evidence.runs)
    facts = evidence.runs.groupby("case")[["f_opt", "target"]].first()
    signs = evidence.runs.groupby("case")["sign"].first()
    facts = (facts.mul(signs, axis=0) + 0.0).join(evidence.runs.drop_duplicates("case").set_index("case")["reference"])
    planned = evidence.collection.cells.groupby("case")["variant"].unique()
    standings = evidence.standings.merge(evidence.collection.cells[[*PAIR, "seconds"]], how="left", on=PAIR)
    cases: list[_Section] = []
    for index, name in enumerate(evidence.standings["case"].unique()[: _MOST["cases"]]):
        rows = standings[standings["case"] == name]
        present, f_opt = set(rows["variant"]), facts.at[name, "f_opt"]
        cases.append(
            {
                "name": name,
                "maximised": signs[name] < 0,
                **{key: None if pd.isna(value) else value for key, value in facts.loc[name].items()},
                "rows": rows.head(_MOST["rows"]).to_dict("records"),
                "digits": 6 if pd.isna(f_opt) else 3,
                "variants": len(rows),
                "timed": rows["seconds"].notna().any(),
                "rivals": list(rows.loc[~rows["leads"] & (rows["verdict"] != "worse"), "variant"]),
                "missing": [variant for variant in planned[name] if variant not in present],
                "unequal": unequal.get(name),
                "images": _case_plots(evidence, name, rows) if index < _MOST["plotted"] else None,
            }
        )
    return cases


def _case_plots(evidence: Evidence, case: str, rows: pd.DataFrame) -> dict[str, str]:
    """Return the images of a case, by name. `rows` are its standings."""
    part, variants = evidence.collection.select("case", [case]), list(rows["variant"].head(_MOST["lines"]))
    with_curves = set(part.runs.loc[part.runs["has_curve"], "variant"])
    images = {}
    if lines := [variant for variant in rows["variant"] if variant in with_curves][: _MOST["lines"]]:
        images["convergence"] = render_plot(plots.convergence, part, evidence.floor, variants=lines, **evidence.curves)
        if part.runs["reference"].notna().any():
            images["front"] = render_plot(plots.front, part, None, variants=lines)
    # Final values say little once runs stop at a target.
    second = plots.runtimes if rows["success_rate"].iloc[0] > 0.5 and part.runs["timed"].all() else plots.boxes
    images[second.__name__] = render_plot(second, part, evidence.floor, variants=variants)
    for each in behaviour_plots(part, part.runs[part.runs["variant"].isin(lines)]):
        if each.cases:
            images[each.name] = render_plot(each.plot, part, None, variants=lines, **evidence.curves, **each.options)
    return images
