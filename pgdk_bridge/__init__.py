"""Kernel reconstruction of dynamic PET: ordinary EM on the composed operator `P @ K`."""

from pkgutil import extend_path

import lazy_loader

from .core.version import VERSION as __version__  # noqa: F401

__path__ = extend_path(__path__, __name__)  # an editable install keeps the adapters in another folder

# The public names are listed in __init__.pyi and imported on first use, so that this import loads no Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
