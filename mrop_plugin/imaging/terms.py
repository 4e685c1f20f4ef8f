"""How many spectral terms the sky gets, and each of its bands."""

import numpy as np

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.limits import MAX_TERMS
from mrop_plugin.core.spectrum import Passband, Spectrum

# Real spectra are not smooth to better than this, since bandpasses are not calibrated better.
_SMOOTH_RANGE = 3e4

# A polynomial is 1 in rms where there are data. In a gap between them it can be far larger, and so
# is its noise. A term is chosen while it stays under the first, and refused above the second.
_TAME, _WILD = 6.0, 30.0

# A band may be blind to this part of the slope's power, and to t² times that of term t.
_UNSEEN = 0.03


def most_terms(passband: Passband, asked: int | None) -> int:
    """What was `asked`, or else the most that any sky would be given."""
    told_apart = _within(passband, _WILD)
    if asked is None:
        needed = min(passband.terms_needed(_SMOOTH_RANGE, MAX_TERMS), _within(passband, _TAME))
        return min(max(needed, 2), told_apart)
    if asked > told_apart:
        count = len(passband.frequencies)
        raise OptionError(
            f"--terms {asked} is more than these data can tell apart, with {count} usable "
            f"frequenc{'y' if count == 1 else 'ies'} (a band of a dirty or bda archive counts as "
            f"one): use --terms {told_apart} or fewer."
        )
    return asked


def chosen_terms(passband: Passband, dynamic_range: float, most: int) -> int:
    """As many as the brightest source needs, but two for a spectral index."""
    return min(max(passband.terms_needed(dynamic_range, most), 2), most)


def band_terms(passband: Passband, whole: Spectrum, dynamic_range: float) -> Spectrum:
    """A band's polynomials: enough for its brightest source, and to see all the `whole` sky's."""
    polynomials = passband.polynomials(len(whole))
    powers = passband.terms_of(polynomials, whole.at(passband.frequencies).T)[1:, 1:] ** 2
    unseen = np.cumsum(powers[::-1], axis=0) > _UNSEEN * np.arange(1, len(whole)) ** 2
    needed = passband.terms_needed(dynamic_range, len(whole))
    return passband.polynomials(max(needed, 1 + int(unseen.any(axis=1).sum())))


def _within(passband: Passband, limit: float) -> int:
    """How many of the polynomials stay under `limit` between the first channel and the last."""
    sizes = abs(passband.polynomials(MAX_TERMS).at(passband.knots(4 * MAX_TERMS))).max(axis=1)
    return int(np.cumprod(sizes < limit).sum())
