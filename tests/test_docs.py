"""The examples in the README, the manual and the notebooks run as they are written."""

import re
import shlex
from pathlib import Path

import jax
import pytest

from jaxswarm.cli import main
from jaxswarm.studies.definition.study import read_study

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
EXAMPLES = {page.name: re.findall(r"```(python|toml|sh)\n(.*?)```", text, re.DOTALL) for page, text in PAGES.items()}


SUITE_PEERS = {"bbobax": r'"bbob', "minionpy": r'"cec20(17|22)'}
"""The optional peer behind each suite, and what an example that uses the suite contains."""


def skip_without_its_suites(example):
    for peer, pattern in SUITE_PEERS.items():
        if re.search(pattern, example):
            pytest.importorskip(peer)


LONG = dict.fromkeys(["problems.md", "running.md"], pytest.mark.slow)


@pytest.mark.parametrize("name", [pytest.param(name, marks=LONG.get(name, ())) for name in EXAMPLES if EXAMPLES[name]])
def test_examples_run_and_succeed(name, tmp_path, monkeypatch, float32):
    """A block whose first line names a file is saved there."""
    monkeypatch.chdir(tmp_path)
    names = {}
    with jax.numpy_rank_promotion("allow"):
        for language, example in EXAMPLES[name]:
            skip_without_its_suites(example)
            if re.match(r"# \w+\.(py|toml)\n", example):
                Path(example.split()[1]).write_text(example, encoding="utf-8")
            elif language == "python":
                exec(example, names)
            else:
                for program, *arguments in map(shlex.split, example.splitlines()):
                    assert (program, main(arguments)) == ("jaxswarm", 0)
            assert "result" not in names or names["result"].success.all()
            assert "results" not in names or names["results"].failures.empty


def test_the_papers_study_tunes_nine_variants_for_all_of_cec_2022(tmp_path, monkeypatch, x64):
    monkeypatch.chdir(tmp_path)
    for _, example in EXAMPLES["paper.md"]:
        skip_without_its_suites(example)
        Path(example.split()[1]).write_text(example, encoding="utf-8")
    study = read_study("paper.toml")
    assert len(study.cells) == 9 * 12 * 2
    assert len(study.tuning.spaces) == 9


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)", text):
            target = (page.parent / path).resolve() if path else page
            assert target.exists(), (page.name, path)
            if heading:
                titles = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], heading


NOTEBOOKS = [pytest.param(path, id=path.stem) for path in sorted(ROOT.glob("notebooks/*.ipynb"))]


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_runs_from_top_to_bottom_and_draws(path, tmp_path):
    import nbclient
    import nbformat

    pytest.importorskip("ipykernel")
    notebook = nbformat.read(path, as_version=4)
    skip_without_its_suites("\n".join(cell.source for cell in notebook.cells if cell.cell_type == "code"))
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [output for output in outputs if "Warning" in output.get("text", "")]
