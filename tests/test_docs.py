"""The manual builds without warnings, and its Python examples run."""

import functools
import re
import subprocess
import sys
from pathlib import Path

import pytest

import epibayes as eb

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# Pages that go on from a `study` and its `fit`.
CONTEXT = {"checks": "fangcang", "forecasts": "fangcang", "report": "fangcang"}
CONTEXT |= {"scenarios": "tracing", "decisions": "tracing"}
SHORT = {"draws": 100, "tune": 100, "chains": 2, "cores": 1}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_its_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.slow
def test_the_site_builds_without_warnings(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Simulate every draw again" in (tmp_path / "api" / "index.html").read_text("utf-8")


@functools.cache
def fitted(name):
    return eb.papers.find(name).study().fit(seed=1, progressbar=False)


def shortened(function, **settings):
    return lambda *arguments, **given: function(*arguments, **given | settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::epibayes.EpibayesWarning")
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if EXAMPLE.search(page.read_text("utf-8"))],
    ids=lambda p: p.stem,
)
def test_its_examples_run(page, tmp_path, monkeypatch):
    """In order, in one namespace, with short chains and small batches."""
    import pymc

    if page.stem == "solvers":
        pytest.importorskip("sunode")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pymc, "sample", shortened(pymc.sample, **SHORT))
    monkeypatch.setattr(eb.Study, "fit", shortened(eb.Study.fit, **SHORT))
    monkeypatch.setattr(eb.AgentStudy, "fit", shortened(eb.AgentStudy.fit, draws=20, chains=1))
    backtest, sbc = eb.Study.backtest, eb.Study.sbc
    few = {"origins": 1, "draws": 50, "tune": 100, "chains": 1, "executor": 1}
    monkeypatch.setattr(eb.Study, "backtest", shortened(backtest, **few))
    monkeypatch.setattr(
        eb.Study, "sbc", lambda study, *_, **given: sbc(study, 10, executor=1, **given)
    )
    cases = [3, 5, 9, 14, 25, 38, 52, 80, 110, 150]
    rows = "".join(f"2023-01-{day:02},{n}\n" for day, n in enumerate(cases, 12))
    header = "date,Fälle" if page.stem == "data" else "date,onsets"
    Path("cases.csv").write_text(f"{header}\n{rows}", encoding="utf-8")
    names = {"eb": eb}
    if page.stem in CONTEXT:
        fit = fitted(CONTEXT[page.stem])
        names |= {"fit": fit, "study": fit.study}
        if page.stem == "report":
            fit.save("run")
    for number, example in enumerate(EXAMPLE.findall(page.read_text("utf-8")), 1):
        exec(compile(example, f"{page.name}, example {number}", "exec"), names)
