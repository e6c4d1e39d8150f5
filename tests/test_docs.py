"""Every example in the manual and the docstrings runs."""

import csv
import doctest
import inspect
import re
import runpy
import shlex
import subprocess
from importlib import import_module
from pathlib import Path

import pytest
from markdown.extensions.toc import slugify

from mogd_rl._cli.commands import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PUBLIC = [
    (package, name)
    for package in ("mogd", "mogd_envs", "mogd_rl")
    for name in import_module(package).__all__
]
SHORT = "--total-steps 512 --eval-episodes 1 --evaluations 1"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.filterwarnings("ignore")  # runs that are cut short, and the trainers'
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    """A block that begins with a file name is that file. Training commands are cut short."""
    script = []
    for block in blocks(page, "(?:python|toml)"):
        if name := re.match(r"# (\w+\.(?:py|toml))\n", block):
            (tmp_path / name[1]).write_text(block, "utf-8")
        else:
            script.append(block)
    (tmp_path / "page.py").write_text("\n".join(script), "utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("page.py", run_name="__main__")

    lines = [line.split("  #")[0] for block in blocks(page, "sh") for line in block.splitlines()]
    extra = {
        "train": SHORT,
        "front": f"{SHORT} --points 2 --jobs 1",
        "resume": "--total-steps 1024",
    }
    for words in (shlex.split(x)[1:] for x in lines if x.startswith("mogd-rl ")):
        words += ["--jobs", "1"] * ("--seeds" in words)  # a process takes seconds to start
        assert not app(words + extra.get(words[0], "").split(), standalone_mode=False)


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    if not (anchor and target.exists()):
        return target.exists()
    prose = re.sub(r"^```.*?^```", "", target.read_text("utf-8"), flags=re.M | re.S)
    return anchor in [slugify(title, "-") for title in re.findall(r"^#+ (.*)", prose, re.M)]


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)", page.read_text("utf-8"))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_each_cited_commit_is_in_the_history():
    def git(*words):
        return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, text=True).stdout

    if git("rev-parse", "--is-shallow-repository").strip() != "false":
        pytest.skip("This copy does not have the whole history.")
    cited = set()
    for page in [*PAGES, ROOT / "CHANGELOG.md"]:
        cited.update(
            re.findall(r"\b(?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{7}\b", page.read_text("utf-8"))
        )
        cited.update(re.findall(r"Measured on commit (\S+)\.", page.read_text("utf-8")))
    for path in (ROOT / "docs" / "results").glob("*.csv"):
        rows = csv.DictReader(path.read_text("utf-8").splitlines())
        cited.update(row["commit"] for row in rows if "commit" in row)
    history = git("rev-list", "HEAD").split()
    assert cited
    assert {x for x in cited if not any(commit.startswith(x) for commit in history)} == set()


def test_no_page_is_long():
    assert [page.name for page in PAGES if len(page.read_text("utf-8").splitlines()) > 250] == []


@pytest.mark.parametrize(
    ("package", "name"), [x for x in PUBLIC if not x[1].isupper() or len(x[1]) < 5]
)
def test_a_public_name_has_a_docstring_whose_examples_hold(package, name):
    item = getattr(import_module(package), name)
    assert item.__doc__
    scope = vars(inspect.getmodule(item)) | vars(import_module(package))
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(item), scope, name, None, 0)
    assert doctest.DocTestRunner().run(test).failed == 0
