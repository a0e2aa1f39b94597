import inspect
import re
import shlex

import numpy as np
import pytest
import yaml
from conformance import DOCS, run_examples
from small_scans import archive
from typer.main import get_command

import pgdk_bridge as pb
from pgdk_bridge.cli.main import build_app
from pgdk_bridge.io.stored.archive import scan_from_arrays

README = DOCS.parent / "README.md"
PAGES = [README, DOCS.parent / "notebooks/README.md", *sorted(DOCS.glob("*.md"))]
STARTING_PAGES = [DOCS / f"start-{user}.md" for user in ("images", "raw-data", "pipeline")]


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


def test_the_citation_and_the_starting_pages_name_this_release():
    citation = yaml.safe_load((DOCS.parent / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == pb.__version__
    for page in STARTING_PAGES:
        assert re.findall(r"pgdk_bridge-([\w.]+)-py3", page.read_text("utf-8")) == [pb.__version__], page.name


def test_the_commands_of_the_starting_pages_parse():
    """Running them would take minutes. Parsing finds a renamed flag, a missing argument or a value of another type."""
    program = get_command(build_app())
    for page in STARTING_PAGES:
        lines = re.findall(r"^pgdk (.*)", page.read_text("utf-8"), re.MULTILINE)
        assert lines, page.name
        for line in lines:
            command, words = program, shlex.split(line, comments=True)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            command.make_context(line, words)


def test_the_pipeline_of_the_starting_page_gains_from_its_kernel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = run_examples("start-pipeline.md")
    truth = found["mouse"].activity
    error = {name: np.mean((image - truth) ** 2) for name, image in found["images"].items()}
    assert error["itePGDK"] < 0.5 * error["MLEM"]
    liver = {name: vt[found["mouse"].tissues["liver"]] for name, vt in found["vt"].items()}
    assert liver["itePGDK"].mean() == pytest.approx(liver["Truth"].mean(), rel=0.1)
    assert (tmp_path / "result/report.html").exists()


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


# After so few updates the kernel still blurs, and the check rightly says so.
@pytest.mark.filterwarnings("ignore:the result disagrees with the data")
def test_the_reader_and_the_method_of_the_plugins_page_work(install_part, tmp_path):
    reader, method = re.findall(r"```python\n(.*?)```", (DOCS / "plugins.md").read_text("utf-8"), re.DOTALL)[:2]
    install_part("pgdk_bridge.readers", "numpy", reader)
    install_part("pgdk_bridge.methods", "late", method)
    np.save(tmp_path / "image.npy", np.ones((2, 3, 4, 5), np.float32))
    assert (pb.load(tmp_path / "image.npy", scale=3).data == 3).all()
    result = pb.reconstruct(scan_from_arrays(archive()), method="late", iterations=2)
    expected = pb.gaussian_kernel(result.osem[..., -3:], mask=result.kernel.mask)
    np.testing.assert_array_equal(result.kernel.attention((12, 12, 0)), expected.attention((12, 12, 0)))
