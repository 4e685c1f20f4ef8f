"""uSARA (Repetti and Wiaux 2020; Terris, Dabbech, Tang and Wiaux 2022), in major and minor cycles.

Names are imported on first use, so that reading the settings does not load numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
