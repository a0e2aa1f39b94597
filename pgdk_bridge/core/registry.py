"""Named parts of one kind, such as readers: this package's own, and those that other packages install."""

import sys
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, TypeVar

from .errors import InputError, warn

Part = TypeVar("Part")


class Registry(Generic[Part]):
    """The parts of one kind, by name. A part is imported when it is first asked for.

    Messages call a part by its `kind`, such as "reader". Ours are `built_in`, each as "module" or "module:object", and
    cannot be replaced. Other packages name theirs in the entry-point `group`, and must have all the `members`.
    """

    def __init__(self, kind: str, group: str, built_in: Mapping[str, str], *, members: tuple[str, ...] = ()) -> None:
        self._kind = kind
        self._group = group
        self._built_in = {name: EntryPoint(name, place, group) for name, place in built_in.items()}
        self._members = members

    def __getitem__(self, name: str) -> Part:
        entries = self._entries()
        if name not in entries:
            raise InputError(f"{self._kind} is {name!r}, but it must be one of {', '.join(entries)}")
        if name in self._built_in:
            return entries[name].load()
        return self._load_from_outside(entries[name])

    def __contains__(self, name: object) -> bool:
        return name in self._entries()

    def all(self) -> dict[str, Part]:
        """Every part, this package's first. Another package's broken part is left out, with a warning."""
        parts = {}
        for name in self._entries():
            try:
                parts[name] = self[name]
            except InputError as error:
                warn(f"{error}; it is left out")
        return parts

    def _entries(self) -> dict[str, EntryPoint]:
        installed = _installed(self._group, tuple(sys.path))
        return self._built_in | {entry.name: entry for entry in installed if entry.name not in self._built_in}

    def _load_from_outside(self, entry: EntryPoint) -> Part:
        subject = f"the {self._kind} {entry.name!r} ({entry.value})"
        try:
            part = entry.load()
        except Exception as error:  # whatever another package raises, it must not stop the parts that work
            raise InputError(f"{subject} does not load: {type(error).__name__}: {error}") from None
        if missing := [member for member in self._members if not hasattr(part, member)]:
            raise InputError(f"{subject} lacks {', '.join(missing)}")
        return part


@cache
def _installed(group: str, _search_path: tuple[str, ...]) -> list[EntryPoint]:
    """Reading every package's metadata is slow, so it is done once for each search path."""
    return sorted(entry_points(group=group), key=lambda entry: entry.name)
