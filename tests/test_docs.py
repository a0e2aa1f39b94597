import inspect
import re

import pytest
from conformance import DOCS, run_examples

import pgdk_bridge as pb

README = DOCS.parent / "README.md"
PAGES = [README, DOCS.parent / "notebooks/README.md", *sorted(DOCS.glob("*.md"))]


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(DOCS.parent)))
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    assert [page.name for page in DOCS.glob("*.md") if f"(docs/{page.name})" not in README.read_text("utf-8")] == []


@pytest.mark.parametrize("name", pb.__all__)
def test_the_reference_has_each_name_with_its_true_parameters(name):
    text = (DOCS / "api.md").read_text("utf-8")
    assert re.search(rf"`pb\.{name}\b", text)
    if shown := re.search(rf"\| `pb\.{name}\(([^)]*\*,[^)]*)\)`", text):
        assert re.findall(r"\w+", shown[1]) == list(inspect.signature(getattr(pb, name)).parameters)


def test_the_references_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_examples("api.md")
    assert found["after"] < found["before"] and (tmp_path / "result/report.html").exists()
