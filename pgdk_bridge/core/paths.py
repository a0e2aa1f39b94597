"""Paths as outputs record them. A folder's name may be a patient's, so an output names as few folders as it can."""

import os.path
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path, PurePath
from typing import Any

_LONGEST_PATH = 1024
_SEPARATOR = re.compile(r"[/\\]")
_FILE_NAME = re.compile(r"[\w.+-]+\.[A-Za-z]\w*")
_WORD_START = re.compile(r"""(?<![^\s'"`(\[=,;:])[^\s'"`]""")
_WORD_END = re.compile(r"""(?=[\s'"`)\],;:.]|$)""")
# The folders of a path that starts at a root, a drive, a share or a home. They end before a name such as "a.nii is".
_ABSOLUTE_FOLDERS = re.compile(
    r"""(?<![^\s'"`(\[=,;:])(?:file:/*|[A-Za-z]:[/\\]+|~\w*[/\\]|\\\\+|/(?=[^/\s]+/))"""
    r"""(?:(?:(?!\.[a-z]\w*[,.')]*\s)[^/\\:;"\n])+[/\\]+)+"""
)


def relative_path(path: str | PathLike[str], folder: str | PathLike[str]) -> str:
    """The shortest way from `folder` to `path`, with forward slashes. Neither need exist.

    A link is followed only where ".." would otherwise lead astray. Between two Windows drives the way is absolute.
    """
    path, folder = Path(path).absolute(), Path(folder).absolute()
    ways = []
    for target in (path, path.parent.resolve() / path.name):
        for start in (folder, folder.resolve()):
            with suppress(ValueError):
                ways.append(Path(os.path.relpath(target, start)))
    right = [way for way in ways if (folder / way).resolve() == path.resolve()]
    return min(right, key=lambda way: len(way.parts), default=path).as_posix()


def without_folders(text: str) -> str:
    """`text` with each path cut to its last name.

    A folder's name may hold spaces, so the file system tells where a path ends. A path that does not exist here is
    recognised only if it is absolute.
    """
    if not _SEPARATOR.search(text):
        return text
    at = 0
    while word := _WORD_START.search(text, at):
        start = word.start()
        if path := _existing_path_at(text[start : start + _LONGEST_PATH]):
            text = text[:start] + PurePath(path).name + text[start + len(path) :]
        at = start + 1
    return _ABSOLUTE_FOLDERS.sub("", text)


def with_names_only(value: Any) -> Any:
    """A value of JSON or YAML, with each path in it cut to its last name."""
    return map_leaves(value, lambda leaf: leaf.name if isinstance(leaf, PurePath) else _text_without_folders(leaf))


def with_relative_paths(value: Any, folder: Path) -> Any:
    """A value of JSON or YAML for a file in `folder`: each `Path` in it becomes the way from there, as text."""
    return map_leaves(value, lambda leaf: relative_path(leaf, folder) if isinstance(leaf, Path) else leaf)


def map_leaves(value: Any, change: Callable[[Any], Any]) -> Any:
    """Nested mappings and lists, with `change` applied to all else that they hold."""
    if isinstance(value, Mapping):
        return {key: map_leaves(item, change) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_leaves(item, change) for item in value]
    return change(value)


def _text_without_folders(value: Any) -> Any:
    return without_folders(value) if isinstance(value, str) else value


def _existing_path_at(text: str) -> str | None:
    """The longest path with which `text` starts. Its folder exists, and so does its name, unless that has a suffix."""
    first = _SEPARATOR.search(text)
    if first is None or not os.path.isdir(text[: first.end()]):  # noqa: PTH112, as Path's raises on a long name
        return None
    for end in reversed([*_WORD_END.finditer(text, first.end())]):
        path = text[: end.start()]
        folder, name = os.path.split(path)
        is_missing_file = _FILE_NAME.fullmatch(name) and folder.strip("/") and os.path.isdir(folder)  # noqa: PTH112
        if name and (os.path.lexists(path) or is_missing_file):
            return path
    return None
