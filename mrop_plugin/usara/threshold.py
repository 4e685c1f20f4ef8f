"""The noise level, from which the prior's strength follows (Terris et al. 2022)."""

import math


def noise_level(psf_norm: float, noise_psf_norm: float, folded_power: float = 0.0) -> float:
    """h, the noise as it appears in the model, in Jy/pixel.

    `psf_norm` is L, the norm of Re Φ*WΦ, and `noise_psf_norm` is L′, the same with W²σ² for W.
    `folded_power` is Σs/D, the white noise that projection adds. Then

        h² = L′ / (2L²) + (Σs/D) / (2L)
    """
    if psf_norm <= 0:
        return 0.0
    return math.sqrt((noise_psf_norm / psf_norm + folded_power) / (2 * psf_norm))
