"""What a set's subtables and keywords say about its rows is honoured, or refused by name."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import measures, tables

import mrop_plugin
from mrop_plugin import DataError
from tests import sets
from tests.sets import IMAGE, difference, edit, write


def image(ms, **options):
    first = ms[0] if isinstance(ms, list) else ms
    options = {"dirty_only": True, "weighting": "natural", **IMAGE, **options}
    return mrop_plugin.image(ms, out=first.with_name("x"), **options)


def header(result):
    return fits.getheader(result.paths["dirty"])


def following(body, path, seen, date=57000):
    with edit(write(path, seen, centre=(0.0, 0.0)), "FIELD") as field:
        field.putcell("NAME", 0, body)
        field.addcols(tables.makescacoldesc("EPHEMERIS_ID", 0))
    (path / f"FIELD/EPHEM0_{body}_{date}.tab").mkdir()
    return path


def test_two_feeds_of_one_antenna_are_refused(observed, tmp_path):
    ms = write(tmp_path / "a.ms", observed)
    model = mrop_plugin.image(ms, out=tmp_path / "m", max_cycles=1, **IMAGE).paths["model"]
    with edit(ms) as main:
        main.putcol("FEED2", (observed.time > np.median(observed.time)).astype(int))
    for run in (lambda: image(ms), lambda: mrop_plugin.predict(ms, model=model)):
        with pytest.raises(DataError, match="feeds 0, 1"):
            run()
    assert image(ms, scan=1).peak_jy > 1


@pytest.mark.parametrize(("feed", "sign", "refused"), [(0, 1, True), (0, -1, False), (1, 1, False)])
def test_a_beam_offset_is_refused_but_not_a_squint(feed, sign, refused, observed, tmp_path):
    ms = write(tmp_path / "a.ms", observed)
    with edit(ms, "FEED") as table:
        table.addrows(1)
        table.putcell("FEED_ID", 0, feed)
        table.putcell("BEAM_OFFSET", 0, np.array([[0.01, 0], [sign * 0.01, 0]]))
    if refused:
        with pytest.raises(DataError, match="BEAM_OFFSET"):
            image(ms)
    else:
        assert difference(image(ms).dirty, observed.dirty()) < 1e-4


def test_sets_must_follow_the_same_body(observed, tmp_path):
    titan = following("Titan", tmp_path / "a.ms", observed)
    later = following(
        "Titan", tmp_path / "b.ms", replace(observed, time=observed.time + 1e6), 57011
    )
    assert "moves with time" in " ".join(image([titan, later]).warnings)
    neptune = following("Neptune", tmp_path / "c.ms", observed)
    for other in (neptune, write(tmp_path / "d.ms", observed, centre=(0.0, 0.0))):
        with pytest.raises(DataError, match="ephemeris of Titan"):
            image([titan, other])
    archive = mrop_plugin.compress(titan, out=tmp_path / "x.mrop", **IMAGE).path
    with pytest.raises(DataError, match="follows Neptune"):
        mrop_plugin.image(archive, out=tmp_path / "x", against=neptune)


def test_sets_at_the_pole_must_share_their_north(observed, tmp_path):
    both = [write(tmp_path / f"{ra}.ms", observed, centre=(ra, np.pi / 2)) for ra in (0.0, 1.0)]
    with pytest.raises(DataError, match="phase centres differ"):
        image(both)


@pytest.mark.parametrize(("code", "frame"), [(8, "GALACTIC"), (15, "ECLIPTIC"), (18, "SUPERGAL")])
def test_a_coded_frame_is_converted_as_casacore_does(code, frame, observed, tmp_path):
    ms = write(tmp_path / "a.ms", observed)
    with edit(ms, "FIELD") as field:
        field.addcols(tables.makescacoldesc("PhaseDir_Ref", code))
        field.putcell("PhaseDir_Ref", 0, code)
        info = {"type": "direction", "VarRefCol": "PhaseDir_Ref"}
        field.putcolkeyword("PHASE_DIR", "MEASINFO", info)
    tool = measures.measures()
    known = tool.measure(tool.direction(frame, *(f"{angle}rad" for angle in sets.CENTRE)), "J2000")
    expected = SkyCoord(known["m0"]["value"], known["m1"]["value"], unit="rad", frame="fk5")
    found = WCS(header(image(ms))).celestial.pixel_to_world(16, 16)
    # casacore and astropy tie the Galaxy's frames to J2000 in slightly different ways.
    assert found.separation(expected).arcsec < 0.5


@pytest.mark.parametrize(
    ("subtable", "column", "unit"),
    [("", "UVW", "km"), ("FIELD", "PHASE_DIR", "deg"), ("SPECTRAL_WINDOW", "CHAN_FREQ", "MHz")],
)
def test_another_unit_is_refused(subtable, column, unit, observed, tmp_path):
    with edit(ms := write(tmp_path / "a.ms", observed), subtable) as table:
        table.putcolkeyword(column, "QuantumUnits", [unit])
    with pytest.raises(DataError, match=f"{column} .* is in {unit}"):
        image(ms)


def test_data_beside_corrected_data_are_weighted_by_sigma(observed, tmp_path):
    sigma = 2.0 ** (observed.antenna2 % 3)[:, None]
    with edit(ms := write(tmp_path / "a.ms", observed)) as main:
        main.putcol("SIGMA", sigma.repeat(2, axis=1))
    assert difference(image(ms).dirty, observed.dirty()) < 1e-4
    with edit(ms) as main:
        main.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, ndim=2, valuetype="complex"))
        main.putcol("CORRECTED_DATA", main.getcol("DATA"))
    assert difference(image(ms).dirty, observed.dirty()) < 1e-4
    raw = image(ms, data_column="DATA")
    assert difference(raw.dirty, replace(observed, weight=sigma**-2).dirty()) < 1e-4
    assert "SIGMA" in " ".join(raw.warnings)


UNUSED = {
    "autocorrelations": lambda seen: replace(seen, antenna2=seen.antenna1),
    "flagged": lambda seen: replace(seen, flag=seen.flag | True),
    "no weight": lambda seen: replace(seen, weight=0 * seen.weight),
    "zeros": lambda seen: replace(seen, data=0 * seen.data),
    "beyond the grid": lambda seen: replace(seen, uvw=seen.uvw + 1e5),
}


def with_unused_window(kind, seen, path):
    other = replace(seen, frequencies=seen.frequencies + 1.2e9, time=seen.time - 86400)
    with edit(write(path, seen, UNUSED[kind](other)), "SPECTRAL_WINDOW") as windows:
        windows.putcol("MEAS_FREQ_REF", [1, 5])
    return path


@pytest.mark.parametrize("kind", UNUSED)
def test_a_window_that_gives_no_sample_leaves_the_header_alone(kind, observed, tmp_path):
    alone = header(image(write(tmp_path / "a.ms", observed)))
    found = header(image(with_unused_window(kind, observed, tmp_path / "b.ms")))
    keys = "CRVAL3", "CDELT3", "DATE-OBS"
    assert [found[key] for key in keys] == [alone[key] for key in keys]
    assert found["SPECSYS"] == "LSRK"


@pytest.mark.parametrize(
    ("kind", "centres"), [("flagged", [1412, 2612]), ("autocorrelations", [1404, 1420])]
)
def test_a_flagged_band_keeps_its_place_and_a_radiometer_has_none(
    kind, centres, observed, tmp_path
):
    result = image(with_unused_window(kind, observed, tmp_path / "a.ms"), bands=2)
    assert [band.frequency_hz / 1e6 for band in result.bands] == pytest.approx(centres)
    assert result.frequency_hz == pytest.approx(1412e6)
