"""Labels are text, wherever they are shown."""

import csv
import io
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import iohinspector
import matplotlib
import pytest
from helpers import ROOT, command
from made_up import study
from markdown_it import MarkdownIt

import defarm

LABELS = ["<script>", "a_b & 50%", "$x$", "[bold]", "=1+1", "../x", "*a*|\\b", "é λ 中"]


@pytest.fixture
def labelled(here):
    runs = [{10: 9, 50: 1, 100: 1}, {10: 4, 100: 0.001}]
    return study(
        "s", {(label, function): runs for label in LABELS for function in ("[f]", "../$g$")}
    )


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def printed(word, form):
    return command(word, "s", "--format", form).out


def test_in_the_terminal_json_and_csv(labelled):
    assert re.split(r"\s{2,}", printed("table", "text").splitlines()[0])[2:] == LABELS
    assert [row["algorithm"] for row in json.loads(printed("table", "json"))][:8] == LABELS
    cells = [row["algorithm"] for row in csv.DictReader(io.StringIO(printed("table", "csv")))]
    assert cells[:8] == [label.replace("=1", "'=1") for label in LABELS]


def test_in_markdown(labelled):
    page = Page(MarkdownIt().enable("table").render(printed("table", "markdown")))
    assert set(LABELS) <= set(page.texts) and not page.tags & {"script", "em", "a"}


@pytest.mark.slow
@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")),
    reason="needs pdflatex and pdftotext",
)
def test_in_latex(labelled):
    tables = printed("table", "latex") + printed("compare", "latex")
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    Path("t.tex").write_text("\n".join([preamble, tables, r"\end{document}"]))
    subprocess.run(["pdflatex", "-halt-on-error", "-interaction=batchmode", "t.tex"], check=True)
    text = subprocess.check_output(["pdftotext", "-layout", "t.pdf", "-"], text=True)
    assert all(label in text for label in ("<script>", "b & 50%", "[bold]", "=1+1", "../x"))


def test_in_the_report_which_needs_nothing_from_outside(labelled):
    html = defarm.report(labelled).read_text(encoding="utf-8")
    page = Page(html)
    assert set(LABELS) <= set(page.texts) and "img" in page.tags and "link" not in page.tags
    (script,) = re.findall(r"<script.*?>(.*?)(?:</script>|$)", html, re.DOTALL)
    assert script == (ROOT / "defarm/analysis/report/report.js").read_text(encoding="utf-8")
    assert all(link.startswith("data:") or f'id="{link[1:]}"' in html for link in page.links)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("kind", ["convergence", "box", "cd"])
def test_in_plots(labelled, kind):
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        defarm.plot(labelled, kind).savefig("plot.svg")
    assert set(LABELS) <= set(Page(Path("plot.svg").read_text(encoding="utf-8")).texts)


@pytest.mark.parametrize(
    ("form", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_in_file_names(labelled, form, start):
    paths = [
        Path(line)
        for line in command(
            "plot", "s", "--kind", "box", "--each", "--format", form
        ).out.splitlines()
    ]
    assert len(set(paths)) == 2 and all(path.parent == Path("s/plots") for path in paths)
    assert all(
        re.fullmatch(r"[a-z0-9-]+", path.stem) and path.read_bytes().startswith(start)
        for path in paths
    )


def test_in_an_export_that_iohinspector_loads(labelled, here):
    defarm.export(labelled)
    manager = iohinspector.DataManager()
    manager.add_folder(str(defarm.export(labelled)))  # a second export replaces the first
    assert set(manager.overview["algorithm_name"]) == set(LABELS) and len(manager.overview) == 32
    rows = manager.select(algorithms=["../x"], function_ids=[1]).load(monotonic=False)
    runs = [list(run.select("evaluations", "raw_y").rows()) for run in rows.partition_by("run_id")]
    assert runs == [[(1, 99), (10, 9), (50, 1), (100, 1)], [(1, 99), (10, 4), (100, 0.001)]]
    assert [path.name for path in here.iterdir()] == ["s"]
    assert command("export", "s", "--out", ".").code == 2
