"""A method with all its settings chosen for one scan or image."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..core.checks import Shape
from ..core.errors import InputError, warn
from ..core.frames import Frames
from ..core.grid import Grid
from ..kernels.kernel import Kernel
from ..scans.scan import Scan
from .conditions import Conditions
from .methods import METHODS, itepgdk
from .methods.contract import Method, MethodOptions
from .settings import Settings, method_option_sets

# The options of a reconstruction that need no raw data.
DENOISING_OPTIONS = (
    *("preset", "seed", "threads", "motion", "motion_reference"),
    *(name for name in itepgdk.Options.model_fields if name not in ("reference", "reference_updates")),
)


class GivenKernelOptions(MethodOptions):
    """What is left to choose when the kernel is not built."""

    temporal: bool | None = None


@dataclass(frozen=True)
class Recipe:
    """`settings` are those that all methods share, and `options` the method's own. Neither has a default left open.

    `guide_grid` is what a sidecar says of the grid of the guide's own file.
    """

    settings: Settings
    options: MethodOptions
    conditions: Conditions
    guide_grid: Mapping[str, Any] = field(default_factory=dict)

    @property
    def method(self) -> Method:
        return METHODS[str(self.settings.method)]

    @property
    def given_kernel(self) -> Any:
        """The kernel to use instead of building one, or None."""
        return self.settings.kernel

    @property
    def mask(self) -> Any:
        """The name of a rule or an image, or None if the method takes no mask."""
        return getattr(self.options, "mask", None)

    @property
    def guide(self) -> Any:
        """The MR or CT image, or None. In a run it lies on the scan's grid, and has been moved by `guide_transform`."""
        return getattr(self.options, "guide", None)

    @property
    def guide_transform(self) -> Any:
        return getattr(self.options, "guide_transform", None)

    @property
    def temporal(self) -> bool:
        """Whether the filter in space and time follows the kernel. A given kernel brings its own default."""
        chosen = getattr(self.options, "temporal", None)
        if chosen is None and isinstance(self.given_kernel, Kernel):
            chosen = self.given_kernel.settings.get("temporal")
        return bool(chosen)

    def as_dict(self) -> dict[str, Any]:
        """The keywords with which `reconstruct` repeats this recipe."""
        return self.settings.given() | self.options.given()

    def replacing(self, **values: Any) -> "Recipe":
        """The recipe with other values for some of its settings and options."""
        shared = {name: value for name, value in values.items() if name in Settings.model_fields}
        own = {name: value for name, value in values.items() if name not in shared}
        settings = self.settings.model_copy(update=shared)
        return replace(self, settings=settings, options=self.options.model_copy(update=own))


def choose_recipe(scan: Scan, given: Mapping[str, Any]) -> Recipe:
    """The recipe for the options that were `given`. Those of other methods are left out, with a warning."""
    of_any_method = {name for options in method_option_sets() for name in options.pick(given).given()}
    settings = Settings.pick(given).chosen_for(scan)
    method = METHODS[str(settings.method)]
    conditions = Conditions(scan.image_shape, scan.grid, scan.frames, settings.preset == "paper", settings.psf or 0.0)
    if settings.kernel is None:
        if unread := sorted(of_any_method.difference(method.Options.model_fields)):
            warn(f"method {settings.method} does not read {', '.join(unread)}, which will have no effect")
        return Recipe(settings, method.Options.pick(given).chosen_for(conditions), conditions)
    if method.build_kernel is None:
        raise InputError(f"method {settings.method} uses no kernel; leave out one of the two")
    if unread := sorted(of_any_method.difference(GivenKernelOptions.model_fields)):
        warn(f"the kernel is given, so {', '.join(unread)} will have no effect")
    return Recipe(settings, GivenKernelOptions.pick(given), conditions)


def denoising_recipe(shape: Shape, grid: Grid | None, frames: Frames | None, given: Mapping[str, Any]) -> Recipe:
    """The recipe for an image. Its defaults are those of raw data, but that no reference can be reconstructed."""
    settings = Settings.pick({**given, "method": "itepgdk"})
    conditions = Conditions(shape, grid, frames, paper=settings.preset == "paper")
    options = itepgdk.Options.pick({**given, "reference": "multiply"})
    return Recipe(settings, options.chosen_for(conditions), conditions)


def method_that_built(kernel: Kernel) -> str:
    """The method that a kernel names in its settings, or else the plain kernel method."""
    name = kernel.settings.get("method")
    if isinstance(name, str) and name in METHODS and METHODS[name].build_kernel is not None:
        return name
    return "kernel"
