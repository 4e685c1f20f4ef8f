"""The noise level (Terris et al. 2022), and the strength of the prior that follows from it."""

import math
from dataclasses import dataclass, replace

# Noise-free data are taken to have this range, past which single precision resolves nothing.
MAX_DYNAMIC_RANGE = 1e7

# The threshold starts as if the image had no more than this range.
FIRST_RANGE = 1e3

# The minor iterations over which each falls to its final value.
THETA_ITERATIONS = 200
THRESHOLD_ITERATIONS = 400

# η is held at no less than this part of the last mismatch. More would save cycles, and blur peaks.
MISMATCH_SHARE = 0.1

# A mismatch above MISLED times the noise leaves its mark. One under CORRECTED times does no harm.
MISLED, CORRECTED = 2.0, 0.5


def noise_level(psf_norm: float, noise_psf_norm: float, folded_power: float = 0.0) -> float:
    """Work out h, the noise as it appears in the model, which sets uSARA's threshold.

    It is given by h² = L′ / (2L²) + (Σs/D) / (2L).

    Args:
        psf_norm: L, the norm of Re Φ*WΦ, as `spectral_norm` gives it.
        noise_psf_norm: L′, the same with W²σ² for W, where σ is the visibilities' noise in Jy.
        folded_power: Σs/D, the white noise that projection adds, in Jy².

    Returns:
        h, in Jy/pixel.
    """
    if psf_norm <= 0:
        return 0.0
    return math.sqrt((noise_psf_norm / psf_norm + folded_power) / (2 * psf_norm))


@dataclass(frozen=True)
class Schedule:
    """The prior at each minor iteration, on its way to the one that the problem states.

    `level` is h times `reg_scale`, and `peak` is the dirty image's peak over L, both in Jy/pixel.
    The prior is never weaker than that for a noise level of `floor`. `brightest` is the model's
    peak, or 0 while the model is not to be trusted. `softness` multiplies the final θ.
    """

    level: float
    peak: float
    floor: float = 0.0
    brightest: float = 0.0
    softness: float = 1.0

    @classmethod
    def for_noise(cls, level: float, peak: float) -> "Schedule":
        level = max(level, peak / MAX_DYNAMIC_RANGE)
        return cls(level, max(peak, level))

    def after(self, mismatch: float, brightest: float = 0.0) -> "Schedule":
        """The schedule that follows a step whose dirty image was misjudged by L·`mismatch`, rms.

        The next step will be misjudged too. Taken for sky, that error fills the model with faint
        sources, and the more of them there are, the slower the major cycles converge.
        """
        trusted = mismatch < CORRECTED * self.level
        return replace(self, floor=6 * MISMATCH_SHARE * mismatch, brightest=brightest * trusted)

    @property
    def dynamic_range(self) -> float:
        return self.peak / self.level

    @property
    def length(self) -> int:
        """The iteration from which the prior no longer changes."""
        return THRESHOLD_ITERATIONS if self.dynamic_range > FIRST_RANGE else THETA_ITERATIONS

    def threshold(self, iteration: int) -> float:
        """η/L, the threshold for a step of 1/L. It ends at the authors' h/3 for a step of 2/L."""
        return self._level_at(iteration) / 6

    def theta(self, iteration: int) -> float:
        """θ. It starts near the peak, where the prior is almost convex, and ends at h/3."""
        falling = self.level * self.dynamic_range ** max(0, 1 - iteration / THETA_ITERATIONS)
        return max(falling, self._level_at(iteration) * self.softness) / 3

    def momentum(self, iteration: int) -> float:
        """FISTA's factor, held once it is as high as the problem needs.

        In k iterations the prior moves a pixel by about k² thresholds, so √(dynamic range) of them
        span the image's values. A longer memory only rings. Point sources stand up to L times
        higher in the model than that range predicts, and would sharpen slowly.
        """
        needed = 4 * math.sqrt(self.dynamic_range), 2 * math.sqrt(self.brightest / self.level)
        age = min(iteration, max(20, *needed))
        return age / (age + 3)

    def _level_at(self, iteration: int) -> float:
        excess = max(1, self.dynamic_range / FIRST_RANGE)
        return max(self.floor, self.level * excess ** max(0, 1 - iteration / THRESHOLD_ITERATIONS))
