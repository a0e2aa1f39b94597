"""YAML files of plain values, within limits."""

import re
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import InputError
from ..core.files import about
from .text import read_text

MAX_CHARACTERS = 1_000_000
# Editors put tabs and no-break spaces where YAML allows only spaces: at a line's ends, and after : , or -.
_ODD_SPACE = re.compile(r"(?:^|(?<=[:,-]))[ \t\u00a0]+|(?<![ \t\u00a0])[ \t\u00a0]++(?=#|$)", re.MULTILINE)
_CURLY_QUOTES = re.compile("[\u201c\u201e\u2018](.*)[\u201d\u201c\u2019]")


class _Loader(yaml.SafeLoader):
    """Leaves numbers and dates as text for the option sets to read: YAML 1.1 would take 010 for 8 and 1:30 for 90."""

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.check_event(yaml.AliasEvent):
            raise InputError("YAML aliases (*name) are not read; write the value out")
        if tag := self.peek_event().tag:
            raise InputError(f"YAML tags are not read, found {tag!r}; write plain values")
        return super().compose_node(parent, index)

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise InputError(f"duplicate key {key.value!r} in line {key.start_mark.line + 1}")
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)

    def construct_text(self, node: Any) -> str:
        quoted = node.style is None and _CURLY_QUOTES.fullmatch(node.value)
        return quoted[1] if quoted else node.value


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:
        return True


for _kind in ("str", "int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", _Loader.construct_text)


def read_yaml(path: Path) -> dict[str, Any]:
    """The keys and values of a YAML file. Numbers stay text, and tags and aliases are refused."""
    text = read_text(path)
    with about(path):
        if len(text) > MAX_CHARACTERS:
            raise InputError(f"longer than the limit of {MAX_CHARACTERS} characters")
        try:
            content = yaml.load(_ODD_SPACE.sub(lambda found: " " * len(found[0].expandtabs(4)), text), _Loader)
        except RecursionError:
            raise InputError("nested too many levels deep") from None
        except yaml.YAMLError as error:
            raise InputError(_syntax_message(error, text)) from None
        if not isinstance(content, dict):
            raise InputError(f"must hold lines of the form `key: value`, found {str(content or '')[:40]!r}")
    return content


def _syntax_message(error: yaml.YAMLError, text: str) -> str:
    """The parser's message, with the likely remedy."""
    mark = getattr(error, "problem_mark", None)
    line = f" in line {mark.line + 1}" if mark else ""
    problem = getattr(error, "problem", None) or " ".join(str(error).split())
    hint = ""
    if glued := re.search(r"^[\w-]+:[^\s\\/].*", text, re.MULTILINE):
        hint = f"; put a space after the colon in {glued[0][:40]!r}"
    elif "escape" in problem or "hexadecimal" in problem:
        hint = "; write Windows paths without double quotes"
    return f"not valid YAML{line}: {problem}{hint}"


def write_yaml(path: Path, content: dict[str, Any]) -> None:
    """Write plain values in their own order, without aliases, so that `read_yaml` reads them back."""
    text = yaml.dump(content, Dumper=_Dumper, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)
    path.write_text(text, encoding="utf-8")
