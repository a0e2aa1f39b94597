"""The error and the warnings that users see."""

import warnings


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and what would do."""


class InputWarning(UserWarning):
    """Input that can be used, but may not give what was meant."""


class FallbackWarning(UserWarning):
    """The portable projector runs in place of parallelproj."""


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
