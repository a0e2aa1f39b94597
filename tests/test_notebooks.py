"""The notebooks run from top to bottom. Their own `assert`s hold the claims that their text makes."""

import os
import re
from importlib.util import find_spec
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", ())]


def count_pictures(notebook):
    return sum("image/png" in output.get("data", ()) for output in outputs(notebook))


def printed(notebook, stream):
    return "".join(output.text for output in outputs(notebook) if output.get("name") == stream)


def test_the_index_lists_every_notebook():
    index = (NOTEBOOKS[0].parent / "README.md").read_text("utf-8")
    assert re.findall(r"\]\((\w+\.ipynb)\)", index) == [path.name for path in NOTEBOOKS]


@each_notebook
def test_stored_outputs_are_whole_small_and_hold_no_paths(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert count_pictures(notebook) >= 5 and path.stat().st_size < 450_000
    assert not printed(notebook, "stderr")
    assert not re.search(r"Skipped|(?<!\w)/\w+/|\w:\\", printed(notebook, "stdout"))


@pytest.mark.notebooks
@each_notebook
def test_it_runs(path, tmp_path, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("PGDK_CACHE", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    stored_pictures = count_pictures(notebook)
    sockets = {"transport": "ipc", "ip": str(tmp_path_factory.mktemp("k") / "k")} if os.name == "posix" else {}
    client = NotebookClient(notebook, AsyncKernelManager(**sockets), timeout=900)
    client.execute(cwd=str(tmp_path), cleanup_kc=True)

    skipped = set(re.findall(r"Skipped: this cell needs (\w+)", printed(notebook, "stdout")))
    assert not any(find_spec(package) for package in skipped)
    assert count_pictures(notebook) == stored_pictures - ("torch" in skipped)
    assert not re.search("InputWarning|RuntimeWarning", printed(notebook, "stderr"))
    assert not list(tmp_path.iterdir()), "a notebook must leave no files beside itself"
