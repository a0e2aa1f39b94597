"""Stopping a save at each of its steps: by an error, by Ctrl-C, or as a kill does."""

import errno
import os
import shutil
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

STOPS = ("error", "ctrl-c", "kill")
_STEPS = ("mkdir", "replace", "rename", "unlink", "rmdir")


def contents(folder):
    """The files that a user sees, by their relative names."""
    names = (file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())
    return {name: (folder / name).read_bytes() for name in names if "pgdk-" not in name.replace("pgdk-bridge", "")}


def stopped_at_each_step(work, stop, folder, kinds=_STEPS):
    """Yield with `folder` as `work` leaves it if it is stopped at its first change of a folder, its second, and so on.

    `kinds` are the functions of `os` that count as steps. In the end the work has run through. A kill runs no handler,
    so it leaves just what is on disk at that moment.
    """
    with tempfile.TemporaryDirectory() as states:
        if stop == "kill":
            taken = []
            _run(
                work, kinds, lambda: taken.append(shutil.copytree(folder, Path(states, str(len(taken))), symlinks=True))
            )
            start = shutil.copytree(folder, Path(states, "end"), symlinks=True)
            for state in taken:
                _restore(folder, state)
                yield
            _restore(folder, start)
            return
        start = shutil.copytree(folder, Path(states, "start"), symlinks=True)
        for last in count():
            steps = count()

            def fail(last=last, steps=steps):
                if next(steps) == last:
                    raise KeyboardInterrupt if stop == "ctrl-c" else OSError(errno.EIO, "the disk failed")

            with suppress(KeyboardInterrupt, OSError):
                _run(work, kinds, fail)
            if next(steps) <= last:
                return
            yield
            _restore(folder, start)


def _run(work, kinds, before_step):
    is_busy = []

    def watched(function):
        def step(*arguments, **keywords):
            if not is_busy:
                is_busy.append(True)
                try:
                    before_step()
                finally:
                    is_busy.clear()
            return function(*arguments, **keywords)

        return step

    with pytest.MonkeyPatch.context() as patch:
        for name in kinds:
            patch.setattr(os, name, watched(getattr(os, name)))
        work()


def _restore(folder, state):
    for entry in folder.iterdir():
        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    shutil.copytree(state, folder, symlinks=True, dirs_exist_ok=True)
