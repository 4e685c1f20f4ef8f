"""Linear polarisation: its intensity and its angle, from the restored images of Q and U."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mrop_plugin.core.noise import SIGNIFICANT, robust_rms
from mrop_plugin.imaging.outputs import Products
from mrop_plugin.products.beam import Beam
from mrop_plugin.products.fits import ImageHeader

# An angle is blank under this many times the errors. Noise gets there once in 3,000 beams, and the
# angle is then good to 7°.
_BLANK = 4.0
# The picture has at most so many ticks across.
_MOST_TICKS = 56


@dataclass(frozen=True, eq=False)
class LinearPolarisation:
    """The images [y, x] of linearly polarised intensity and angle, from Stokes Q and U."""

    intensity: np.ndarray  # Jy/beam
    angle: np.ndarray  # degrees from north through east, −90 to 90; NaN where it means nothing
    errors: float  # Jy/beam: the rms that the intensity was debiased for

    @classmethod
    def of(
        cls, restored: list[np.ndarray], residuals: list[np.ndarray], known: bool = True
    ) -> "LinearPolarisation":
        """Each list holds Q's and U's. Unless both are `known`, all is blank.

        The bias is taken off as by Wardle and Kronberg (1974).
        """
        errors = math.hypot(*map(robust_rms, residuals)) / math.sqrt(2)
        (q, u), size = restored, np.hypot(*restored) * (1 if known else np.nan)
        angle = np.where(size > _BLANK * errors, np.degrees(np.arctan2(u, q)) / 2, np.nan)
        return cls(np.sqrt(np.maximum(size - errors, 0)) * np.sqrt(size + errors), angle, errors)

    def write(
        self, products: Products, stem: str, header: ImageHeader, beam: Beam
    ) -> dict[str, Path]:
        paths = {kind: Path(f"{stem}-{kind}.fits") for kind in ("polint", "polangle")}
        card = "POLNOISE", self.errors, "[Jy/beam] rms of the errors in Q and U"
        header = replace(header, stokes="", cards=(card,))
        products.save(paths["polint"], self.intensity, header, "JY/BEAM", beam)
        products.save(paths["polangle"], self.angle, header, "deg", beam)
        return paths

    def ticks(self, beam_pixels: float, lit: np.ndarray | bool) -> np.ndarray:
        """Rows of y, x and angle: at the most polarised pixel of each square, where it is `lit`."""
        side = max(math.ceil(beam_pixels), len(self.angle) // _MOST_TICKS)
        # Noise alone would give a large image some angles.
        y, x = np.nonzero(
            np.isfinite(self.angle) & (self.intensity > SIGNIFICANT * self.errors) & lit
        )
        order = np.argsort(-self.intensity[y, x])
        squares = (y // side * len(self.angle) + x // side)[order]
        chosen = order[np.unique(squares, return_index=True)[1]]
        return np.column_stack([y[chosen], x[chosen], self.angle[y[chosen], x[chosen]]])
