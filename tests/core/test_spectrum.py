import numpy as np
import pytest
from numpy.polynomial import legendre

from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.terms import chosen_terms, most_terms


def even(frequencies):
    return Passband.of([frequencies], [np.ones(len(frequencies))])


OCTAVE = even(1e9 * 2 ** ((np.arange(2000) + 0.5) / 2000))


def test_even_weights_in_the_logarithm_give_legendres_polynomials():
    places = np.linspace(-1, 1, 7)
    expected = legendre.legvander(places, 4).T * np.sqrt(2 * np.arange(5) + 1)[:, None]
    spectrum = OCTAVE.polynomials(5)
    for own in (spectrum, spectrum.about(3e9)):
        assert own.at(1e9 * 2 ** ((places + 1) / 2)) == pytest.approx(expected, abs=1e-4)


def test_four_terms_follow_a_power_law_over_an_octave():
    spectrum, law = OCTAVE.polynomials(4), 1e9 / OCTAVE.frequencies
    fitted = OCTAVE.terms_of(spectrum, law) @ spectrum.at(OCTAVE.frequencies)
    assert np.std(fitted / law) < 5e-5


def test_a_line_cube_of_kilohertz_at_a_terahertz_is_still_orthonormal():
    narrow = even(1e12 + 1e3 * np.arange(40))
    values = narrow.polynomials(4).at(narrow.frequencies)
    assert values @ values.T / 40 == pytest.approx(np.eye(4), abs=1e-6)


def test_a_brighter_sky_gets_more_terms_and_two_narrow_windows_only_two():
    most = most_terms(OCTAVE, None)
    assert [chosen_terms(OCTAVE, dynamic, most) for dynamic in (1, 2e3, 1e9)] == [2, 3, 4]
    apart = even(np.concatenate([start + 1e6 * np.arange(16) for start in (4.5e9, 7.5e9)]))
    assert most_terms(apart, None) == 2
