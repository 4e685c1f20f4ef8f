"""The primary beam is that of the dishes which gave the data, where they pointed."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord

import mrop_plugin
from tests import sets
from tests.sets import ARCSEC, IMAGE

SEEN = sets.observe(times=6, channels=2, width=1e6)
EDGE = np.s_[16, 0]  # 320 arcsec east of the centre


def observed(path, telescope="MeerKAT", diameters=13.5, seen=SEEN, **directions):
    sets.write(path, seen)
    with sets.edit(path, "OBSERVATION") as table:
        table.putcell("TELESCOPE_NAME", 0, telescope)
    with sets.edit(path, "ANTENNA") as table:
        table.putcol("DISH_DIAMETER", np.broadcast_to(diameters, table.nrows()).astype(float))
    with sets.edit(path, "FIELD") as table:
        for column, direction in directions.items():
            table.putcell(column, 0, np.array([direction]))
    return path


def imaged(inputs, folder, **options):
    return mrop_plugin.image(
        inputs, out=folder / "x", dirty_only=True, primary_beam="auto", **options
    )


def mauch(radians, frequency):
    x = 1.189 * np.degrees(radians) * 60 / (57.5 * 1.5e9 / frequency)
    return (np.cos(np.pi * x) / (1 - 4 * x * x)) ** 2


@pytest.mark.parametrize("column", ["DELAY_DIR", "REFERENCE_DIR"])
def test_the_beam_is_at_the_pointing_of_shifted_data(column, tmp_path):
    centre = SkyCoord(*sets.CENTRE, unit="rad")
    pointing = SkyCoord(sets.CENTRE[0] + 0.008, sets.CENTRE[1] - 0.005, unit="rad")
    directions = dict.fromkeys(("DELAY_DIR", "REFERENCE_DIR"), sets.CENTRE)
    directions[column] = pointing.ra.rad, pointing.dec.rad
    found = imaged(observed(tmp_path / "a.ms", **directions), tmp_path, **IMAGE)
    edge = centre.directional_offset_by(90 * centre.ra.unit, 320 / 3600 * centre.ra.unit)
    for pixel, place in (((16, 16), centre), (EDGE, edge)):
        expected = mauch(place.separation(pointing).rad, SEEN.frequencies.mean())
        assert found.pb[pixel] == pytest.approx(expected, abs=1e-3)
    assert any("pointing 27.2 arcmin from the phase centre" in text for text in found.warnings)


@pytest.mark.parametrize(("direction", "warned"), [((0.0, 0.0), False), ((4.0, -0.5), True)])
def test_a_pointing_that_cannot_be_true_is_not_used(direction, warned, tmp_path):
    found = imaged(observed(tmp_path / "a.ms", DELAY_DIR=direction), tmp_path, **IMAGE)
    assert found.pb[16, 16] == pytest.approx(1)
    assert any("would miss the whole image" in text for text in found.warnings) == warned


def test_dishes_that_have_no_data_do_not_count(tmp_path):
    seen = SEEN.rows(SEEN.antenna2 < 3)
    mixed, alike = (
        imaged(observed(tmp_path / f"{n}.ms", "other", sizes, seen), tmp_path, **IMAGE)
        for n, sizes in enumerate(([30] * 3 + [60] * 4, 30))
    )
    assert np.array_equal(mixed.pb, alike.pb) and mixed.warnings == alike.warnings


def test_archives_of_other_dishes_are_a_mosaic_in_either_order(tmp_path):
    later = replace(
        sets.observe(times=6, channels=2, width=1e6, noise=0.1, seed=2), time=SEEN.time + 1e5
    )
    archives = [
        mrop_plugin.compress(
            observed(tmp_path / f"{size}.ms", "other", size, seen),
            out=tmp_path / f"{size}.mrop",
            **IMAGE,
        ).path
        for size, seen in ((30, SEEN), (60, later))
    ]
    alone = [imaged(own, tmp_path) for own in archives]
    one, other = imaged(archives, tmp_path), imaged(archives[::-1], tmp_path)
    weights = [own.expected_rms_jy**-2 for own in alone]
    sensitivity = np.average([own.pb[EDGE] ** 2 for own in alone], weights=weights) ** 0.5
    assert one.pb[EDGE] == pytest.approx(sensitivity, abs=1e-4)
    assert np.array_equal(one.pb, other.pb) and sets.difference(one.dirty, other.dirty) < 1e-6
    assert one.warnings == other.warnings and any("30 and 60 m" in text for text in one.warnings)
    assert [own.path for own in other.archives] == archives[::-1]


@pytest.mark.parametrize(("low", "high", "width"), [(544e6, 1088e6, 88.2), (856e6, 1712e6, 86.25)])
def test_the_whole_window_tells_meerkats_receiver(low, high, width, tmp_path):
    """`width` is katbeam's in UHF and Mauch's in L band, in arcmin at 1 GHz."""
    seen = replace(sets.observe(times=3, channels=3), frequencies=np.array([low, 1e9, high]))
    found = imaged(observed(tmp_path / "a.ms", seen=seen), tmp_path, spw="0:1", size=256, cell=30)
    expected = mauch(3000 * ARCSEC * 86.25 / width, 1e9)
    assert found.pb[128, 28] == pytest.approx(expected, rel=2e-3)
