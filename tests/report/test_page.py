import base64
import csv
import html.parser
import io
import xml.etree.ElementTree

import pandas as pd
import pytest
from click.testing import CliRunner

import epibayes as eb
from epibayes.cli import main

MARKUP = '=1+1<script>alert("$x_{")</script> & 100%|'


class Page(html.parser.HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def odd(sir_fit):
    """The same draws, under names that a browser or a spreadsheet could take for code."""
    study = sir_fit.study.replace(
        name=MARKUP, caveats=[MARKUP], published=[eb.Published(MARKUP, 9, "R0", note=MARKUP)]
    )
    return eb.Fit(study, sir_fit._groups, sir_fit.record)


def test_the_report_is_one_offline_page_that_leads_with_the_verdict(odd, tmp_path):
    result = CliRunner().invoke(main, ["report", str(odd.save(tmp_path))])
    assert result.stdout.strip() == str(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    order = ["Converged.", "Reproduction numbers", "differs from the paper", "What is prior-driven"]
    order += ["The fit", "Counterfactuals", "LogNormal(mu=log(0.5), sigma=0.3)", "seed=1"]
    places = [page.text.index(text) for text in order]
    assert places == sorted(places)
    assert "1 of 1 published figures lie outside" in page.text
    assert MARKUP in page.text
    assert "script" not in page.tags
    images = [link for link in page.links if not link.startswith("#")]
    assert len(images) == 8  # three of them of the scenario
    for image in images:
        drawing = base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"))
        tags = {element.tag for element in xml.etree.ElementTree.fromstring(drawing).iter()}
        assert not any(tag.endswith("script") for tag in tags)


def test_an_unconverged_report_says_so_first(sir_fit, tmp_path):
    record = sir_fit.record | {"problems": ["Another mode was missed."]}
    path = eb.write_report(eb.Fit(sir_fit.study, sir_fit._groups, record), tmp_path)
    text = Page(path.read_text(encoding="utf-8")).text
    assert text.index("Not converged") < text.index("Another mode") < text.index("R0")


def test_names_stay_text_in_notebooks_and_spreadsheets(odd, tmp_path):
    for shown in (odd, odd.study):
        page = Page(shown._repr_html_())
        assert MARKUP in page.text
        assert "table" in page.tags
        assert "script" not in page.tags
    rows = list(csv.reader(io.StringIO((odd.save(tmp_path) / "comparison.csv").read_text())))
    assert rows[1][0] == f"'{MARKUP}"


def test_tables_export_to_markdown_and_latex():
    table = pd.DataFrame(
        {"x_1": [1234567.8, 0.123456]}, pd.Index(["a|b", "[5% & _c]"], name="name")
    )
    assert eb.format_table(table).splitlines() == [
        "| name | x_1 |",
        "|---|---:|",
        r"| a\|b | 1,234,568 |",
        r"| [5% \& \_c] | 0.1235 |",
    ]
    assert eb.format_table(table, "latex").splitlines() == [
        r"\begin{tabular}{lr}",
        r"\toprule",
        r"name & x\_1 \\",
        r"\midrule",
        r"a\textbar{}b & 1,234,568 \\",
        r"{[}5\% \& \_c{]} & 0.1235 \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


def test_an_exported_summary_is_rounded_to_its_monte_carlo_error(sir_fit):
    summary = sir_fit.summary().assign(mean=1.23456, mcse=0.02)
    assert "| R0 | 1.23 |" in eb.format_table(summary).replace(" \\*", "")
    assert "95% equal-tailed" in eb.format_table(summary)
