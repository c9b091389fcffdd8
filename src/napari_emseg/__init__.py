"""From raw electron microscopy to neurons. The names in `__all__` are the whole public API."""

import lazy_loader

from napari_emseg.release import VERSION

__version__ = VERSION

# Each name in __init__.pyi is imported on first use, so that the command's help and napari's
# plugin discovery load nothing heavy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
