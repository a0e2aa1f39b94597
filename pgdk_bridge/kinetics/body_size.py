"""The measures of body size by which SUV is normalised, under DICOM's names for SUV Type (0054,1006).

W is the weight in kg and H the height in cm. For the sex "O" (other), the male and the female value are averaged.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..core.errors import InputError

_Formula = Callable[[float, float], float]


class BodySize(NamedTuple):
    """A measure in `unit`, of which `per_unit` make the g or cm2 of SUV. `needs` names attributes of `Acquisition`."""

    title: str
    needs: tuple[str, ...]
    male: _Formula
    female: _Formula
    unit: str = "kg"
    per_unit: float = 1e3

    def of(self, body_weight: float = 0.0, body_height: float = 0.0, sex: str = "O") -> float:
        """The measure of one subject."""
        male, female = self.male(body_weight, body_height), self.female(body_weight, body_height)
        size = {"M": male, "F": female}.get(sex, (male + female) / 2)
        if size <= 0:
            raise InputError(f"the formula for {self.title} gives no positive value for this height and weight")
        return size


def _james(a: float, b: float) -> _Formula:
    """LBM = a W - b (W / H)^2."""
    return lambda weight, height: a * weight - b * (weight / height) ** 2


def _janmahasatian(a: float, b: float) -> _Formula:
    """LBM = 9270 W / (a + b BMI)."""
    return lambda weight, height: 9270 * weight / (a + b * weight / (height / 100) ** 2)


def _ideal_weight(a: float, b: float) -> _Formula:
    """IBW = a + b (H - 152)."""
    return lambda _, height: a + b * (height - 152)


def _du_bois(weight: float, height: float) -> float:
    return 0.007184 * weight**0.425 * height**0.725


_ALL = ("body_weight", "body_height", "sex")
BODY_SIZES = {
    "bw": BodySize("body weight", ("body_weight",), lambda weight, _: weight, lambda weight, _: weight),
    "lbm": BodySize("lean body mass (James, with 120 for men)", _ALL, _james(1.10, 120), _james(1.07, 148)),
    "lbmjames128": BodySize("lean body mass (James)", _ALL, _james(1.10, 128), _james(1.07, 148)),
    "lbmjanma": BodySize("lean body mass (Janmahasatian)", _ALL, _janmahasatian(6680, 216), _janmahasatian(8780, 244)),
    "ibw": BodySize("ideal body weight", ("body_height", "sex"), _ideal_weight(48.0, 1.06), _ideal_weight(45.5, 0.91)),
    "bsa": BodySize("body surface area (Du Bois)", ("body_weight", "body_height"), _du_bois, _du_bois, "m2", 1e4),
}
