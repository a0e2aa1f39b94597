"""Flags made from option sets, so that keyword, flag and study-file key cannot drift apart."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from ..core.options import Options

Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing results.")]


def with_flags(*models: type[Options], only: Collection[str] = ()) -> Callable[[Callable[..., None]], Any]:
    """Give a command one flag per field. Those that the user sets arrive in its `**options`."""
    fields = {name: field for model in models for name, field in model.model_fields.items() if name in only or not only}

    def decorate(command: Callable[..., None]) -> Any:
        @wraps(command)
        def run(**arguments: Any) -> None:
            command(**{name: value for name, value in arguments.items() if name not in fields or value is not None})

        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        parameters = own + [_parameter(name, field) for name, field in fields.items()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate


def _parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    kinds = _alternatives(field.annotation)
    extra = field.json_schema_extra if isinstance(field.json_schema_extra, dict) else {}
    metavar = extra.get("metavar")
    if get_origin(kinds[0]) is Literal and metavar is None:
        metavar = "|".join(map(str, get_args(kinds[0])))
    # Anything richer goes to the option set as text, which checks it and words the error.
    plain = len(kinds) == 1 and (kinds[0] in (bool, int, float, Path) or get_origin(kinds[0]) is tuple)
    names = [] if kinds[0] is bool else ["--" + name.replace("_", "-")]
    option = typer.Option(*names, help=field.description, metavar=str(metavar or "") or None, show_default=False)
    annotation: Any = Annotated[(kinds[0] if plain else str) | None, option]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _alternatives(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        return [kind for part in get_args(annotation) if part is not NoneType for kind in _alternatives(part)]
    return [annotation]
