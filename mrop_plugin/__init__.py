"""Compress radio-interferometric visibilities with MROP, and image them with uSARA.

The names in `__init__.pyi`, and those of `usara` and `progress`, are the public interface. The
first are imported on first use, since Stimela imports this package only to find its cabs.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
