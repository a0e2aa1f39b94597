"""Flags made from option sets, so that keyword, flag and study-file key cannot drift apart."""

import inspect
import re
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic.fields import FieldInfo
from typer.core import TyperCommand

from ..core.errors import warn
from ..core.options import Options

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing results.")]
_NUMBER = re.compile(r"\d*\.?\d+\.?(e[+-]?\d+)?")


class Command(TyperCommand):
    """A command whose --voxel-size takes one number as well as three. Typer knows only fixed counts."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [part for word in args for part in (word.split("=", 1) if word.startswith("--voxel-size=") else [word])]
        for at in reversed(range(len(words) - 1)):
            if words[at] == "--voxel-size" and not _NUMBER.fullmatch("".join(words[at + 2 : at + 3])):
                sizes = re.split("[,x]", words[at + 1])
                words[at + 1 : at + 2] = sizes * 3 if len(sizes) == 1 else sizes
        return super().parse_args(ctx, words)


def with_flags(
    *option_sets: type[Options], only: Collection[str] | None = None, required: Collection[str] = ()
) -> Callable[[Callable[..., None]], Any]:
    """Give a command a flag for each option, or `only` for some. Those that the user sets arrive in its `**options`.

    The sets are in the order of the help. Where several have an option of one name, the first makes the flag.
    """

    def decorate(command: Callable[..., None]) -> Any:
        signature = inspect.signature(command).parameters.values()
        own = [parameter for parameter in signature if parameter.kind is not parameter.VAR_KEYWORD]
        fields = _fields(option_sets, only)
        for parameter in own:
            if fields.pop(parameter.name, None):
                warn(f"the option {parameter.name!r} is named like an argument of a command, so it has no flag there")

        @wraps(command)
        def run(**arguments: Any) -> None:
            command(**{name: value for name, value in arguments.items() if name not in fields or value is not None})

        parameters = own + [_parameter(name, field, name in required) for name, field in fields.items()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _fields(option_sets: Iterable[type[Options]], only: Collection[str] | None) -> dict[str, FieldInfo]:
    fields: dict[str, FieldInfo] = {}
    for option_set in option_sets:
        for name, field in option_set.model_fields.items():
            if only is None or name in only:
                fields.setdefault(name, field)
    return fields


def _parameter(name: str, field: FieldInfo, is_required: bool) -> inspect.Parameter:
    """The parameter from which Typer makes the flag of one option."""
    types = _alternatives(field.annotation)
    extra: Any = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    # Typer names a yes-or-no flag itself, as --name / --no-name.
    flag = extra.get("flag", None if types[0] is bool else "--" + name.replace("_", "-"))
    choices = "|".join(map(str, get_args(types[0]))) if get_origin(types[0]) is Literal else None
    option = typer.Option(
        *filter(None, [flag]), help=field.description, metavar=extra.get("metavar") or choices, show_default=False
    )
    annotation: Any = Annotated[_flag_type(types) | None, option]
    default = inspect.Parameter.empty if is_required else None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def _flag_type(types: list[Any]) -> Any:
    """Typer parses the simple types. Anything richer reaches the option set as text, which checks it."""
    is_simple = types[0] in (bool, int, float, Path) or get_origin(types[0]) is tuple
    return types[0] if len(types) == 1 and is_simple else str


def _alternatives(annotation: Any) -> list[Any]:
    """The types of a union, without None and without their limits."""
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for part in get_args(annotation) if part is not NoneType for kind in _alternatives(part)]
    return [annotation]
