"""Options that have one name as keyword, flag and study-file key."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from .errors import InputError


class Options(BaseModel):
    """A set of options. A field's description is its help text; None, or leaving it out, gives the default.

    A field of type `Path` names a file. In a study file, such as run.yaml, it is relative to that file.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, arbitrary_types_allowed=True)

    @field_validator("*", mode="before")
    @classmethod
    def _plain(cls, value: Any, info: Any) -> Any:
        """Turn NumPy scalars into Python's, and refuse True and False where they would pass for 1 and 0."""
        if isinstance(value, bool) and "bool" not in str(cls.model_fields[info.field_name].annotation):
            raise ValueError("this is no yes-or-no option")
        is_array_scalar = getattr(value, "shape", None) == ()
        return value.item() if is_array_scalar else value

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        """Check options by name and value. None stands for the default, and a fault raises an InputError."""
        check_names(given, cls.model_fields)
        try:
            return cls(**{name: value for name, value in given.items() if value is not None})
        except ValidationError as error:
            raise InputError(_describe(error, given)) from None

    @classmethod
    def pick(cls, given: Mapping[str, Any]) -> Self:
        """Parse those of the options `given` that belong to this set."""
        return cls.parse({name: value for name, value in given.items() if name in cls.model_fields})

    def given(self) -> dict[str, Any]:
        """The options that have a value."""
        return {name: value for name, value in self if value is not None}


def option(help_text: str, metavar: str | None = None, **limits: Any) -> Any:
    """A field of an `Options` class, which is None unless it is given.

    Parameters
    ----------
    help_text : str
        What `--help` says of it.
    metavar : str, optional
        What stands for its value in `--help`.
    **limits
        Constraints of `pydantic.Field`, such as `gt=0`.
    """
    return Field(None, description=help_text, json_schema_extra={"metavar": metavar}, **limits)


def check_names(given: Collection[Any], known: Collection[str]) -> None:
    """Refuse the first of the names `given` that is not `known`, and suggest the closest one."""
    for name in given:
        if name not in known:
            close = get_close_matches(str(name).lower(), known, n=1)
            cure = f"did you mean {close[0]!r}?" if close else f"the known ones are {', '.join(known)}"
            raise InputError(f"unknown key {name!r}; {cure}")


def _describe(error: ValidationError, given: Mapping[str, Any]) -> str:
    """The first fault that pydantic found, as a sentence that names the option and its value."""
    first = error.errors()[0]
    reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it must")
    if not first["loc"]:
        return reason
    name = str(first["loc"][0])
    return f"{name} is {str(given.get(name))[:80]!r}, but {reason}"
