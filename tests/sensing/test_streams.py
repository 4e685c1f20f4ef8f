import numpy as np

from mrop_plugin.sensing.streams import Streams, word
from tests import reference


def test_words_are_splitmix64s():
    """The published first outputs of SplitMix64 for the seed 1234567."""
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [int(word(np.uint64(1234567), i)) for i in range(3)] == expected


def test_bits_map_to_phases_and_signs_as_the_format_says():
    names, seed = ["m000", "ea07", "é"], 2**63 - 1
    streams = Streams.of(seed, 3, names)
    found = streams.sketches(10**12, 9)
    np.testing.assert_allclose(found, reference.sketches(seed, 3, 10**12, names, 9), atol=1e-7)
    assert np.array_equal(streams.signs(np.array([5]), 130)[0], reference.signs(seed, 3, 5, 130))


def test_phases_are_uncorrelated_between_batches_antennas_bands_and_seeds():
    draws = np.array(
        [
            Streams.of(seed, band, ["a", "b"]).sketches(batch, 4096)
            for seed in (0, 1)
            for band in (0, 1)
            for batch in (0, 1, 2)
        ]
    )
    rows = np.moveaxis(draws, 2, -1).reshape(-1, 4096)
    correlation = np.abs(rows @ rows.conj().T) / 4096 - np.eye(len(rows))
    assert correlation.max() < 4 / np.sqrt(4096)
