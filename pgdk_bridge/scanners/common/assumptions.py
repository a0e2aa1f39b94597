"""What is not known for sure about a scanner's files, as settings that a lab can change."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...core.errors import InputError
from ...corrections.mu_map import TUBE_VOLTAGES


class CommonAssumptions(BaseModel):
    """The values of the option `assume` that every scanner has. Each reader extends them, and its docs explain each.

    A value of None is taken from the header, or else from what the data show, or else is the documented default.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    flip: str = Field("", pattern="^x?y?z?$")
    branching_fraction: float | None = Field(None, gt=0, le=1)
    attenuation_scale: float = Field(1.0, gt=0, le=10)
    mu_units: Literal["per-mm", "per-cm", "per-cm-x10000", "hounsfield"] | None = None
    bone_slope: float | None = Field(None, gt=0, le=2)
    tube_voltage: float | None = Field(None, ge=TUBE_VOLTAGES[0], le=TUBE_VOLTAGES[1])
    mu_orient: str | None = Field(None, pattern="^[RLAPSI]{3}$")

    @classmethod
    def of(cls, given: str | Mapping[str, Any] | None) -> Self:
        """From a mapping, or from text such as "flip=x,bone_slope=0.5"."""
        values = _parsed(given) if isinstance(given, str) else given
        try:
            return cls.model_validate(values or {})
        except ValidationError as error:
            fault = error.errors()[0]
            name = ".".join(map(str, fault["loc"]))
            if fault["type"] == "extra_forbidden":
                raise InputError(f"assume: {name!r} is unknown; choose from {', '.join(cls.model_fields)}") from None
            raise InputError(f"assume: {name}: {fault['msg']}, found {fault['input']!r}") from None

    def sidecar(self) -> dict[str, Any]:
        """The key "Assumptions" with the values that differ from the defaults, if any do."""
        changed = self.model_dump(exclude_defaults=True)
        return {"Assumptions": changed} if changed else {}


def _parsed(text: str) -> dict[str, Any]:
    """A name without a value is set to true."""
    values: dict[str, Any] = {}
    for part in text.split(","):
        if part.strip():
            name, equals_sign, value = part.partition("=")
            values[name.strip().replace("-", "_")] = value.strip() if equals_sign else True
    return values
