"""One observation gives one result, however it is stored."""

import hashlib
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

import mrop_plugin
from tests import sets
from tests.sets import IMAGE, difference, edit, write

RNG = np.random.default_rng(5)


def shuffled(seen, path):
    return write(path, seen.rows(RNG.permutation(len(seen.time))))


def antennas_swapped(seen, path):
    return write(path, seen.flipped(RNG.random(len(seen.time)) < 0.5))


def antennas_renumbered(seen, path):
    return write(path, seen.renumbered(RNG.permutation(len(seen.names))))


def antennas_without_data(seen, path):
    more = replace(
        seen, names=(*seen.names, "aaa", "zzz"), positions=np.r_[seen.positions, np.ones((2, 3))]
    )
    return write(path, more.renumbered([7, 0, 1, 8, 2, 3, 4, 5, 6]))


def autocorrelations(seen, path):
    own = seen.rows(slice(0, None, 5))
    return write(path, seen.plus(replace(own, antenna2=own.antenna1, uvw=0 * own.uvw)))


def rows_repeated_at_half_weight(seen, path):
    halves = [replace(seen, weight=seen.weight / 2, data=seen.data + d) for d in (0.3, -0.3)]
    return write(path, halves[0].plus(halves[1]))


def junk_rows(seen, **changes):
    return replace(seen, time=seen.time - 60, data=seen.data + 1e4, **changes)


def flagged_rows_with_no_uvw(seen, path):
    junk = junk_rows(seen, flag=np.ones_like(seen.flag), uvw=np.nan * seen.uvw)
    return write(path, junk.plus(seen))


def flag_row_alone(seen, path):
    with edit(write(path, junk_rows(seen).plus(seen))) as main:
        main.putcol("FLAG_ROW", np.arange(main.nrows()) < len(seen.time))
    return path


def one_hand_flagged(seen, path):
    with edit(write(path, seen)) as main:
        flags = main.getcol("FLAG")
        flags[::2, :, 0] = flags[1::2, :, 1] = False
        main.putcol("FLAG", flags)
    return path


def one_hand_heavier(seen, path):
    with edit(write(path, seen)) as main:
        main.putcol("WEIGHT_SPECTRUM", main.getcol("WEIGHT_SPECTRUM") * [1, 9])
    return path


def nan_under_flags(seen, path):
    return write(path, replace(seen, data=np.where(seen.flag, np.nan, seen.data)))


def nan_in_place_of_flags(seen, path):
    data = np.where(seen.flag, np.nan, seen.data)
    return write(path, replace(seen, data=data, flag=np.zeros_like(seen.flag)))


def zeros_in_place_of_flags(seen, path):
    data = np.where(seen.flag, 0, seen.data)
    return write(path, replace(seen, data=data, flag=np.zeros_like(seen.flag)))


def rows_with_one_dead_hand(seen, path):
    with edit(write(path, junk_rows(seen).plus(seen))) as main:
        main.putcol("DATA", main.getcol("DATA", 0, len(seen.time)) * [0, 1], 0, len(seen.time))
    return path


def rows_with_zero_uvw(seen, path):
    return write(path, junk_rows(seen, uvw=0 * seen.uvw).plus(seen))


def antennas_with_feeds_of_their_own(seen, path):
    with edit(write(path, seen)) as main:
        main.putcol("FEED1", seen.antenna1 % 2)
        main.putcol("FEED2", seen.antenna2 % 2)
    return path


def bad_weights_in_place_of_flags(seen, path):
    bad = RNG.choice([0, -1, np.nan, np.inf], seen.flag.shape)
    weight = np.where(seen.flag, bad, seen.weight)
    return write(path, replace(seen, weight=weight, flag=np.zeros_like(seen.flag)))


def weights_in_other_units(seen, path):
    return write(path, replace(seen, weight=seen.weight * 2.0**40))


def channels_descending(seen, path):
    return write(path, seen.channels(slice(None, None, -1)))


def windows_of_different_shapes(seen, path):
    return write(path, seen.channels([3, 2, 1]), seen.channels([0]))


def correlations_in_another_order(seen, path):
    return write(path, seen, correlations=(11, 12, 10, 9))


def circular_feeds(seen, path):
    return write(path, seen, correlations=(5, 6, 7, 8))


def stokes_parameters(seen, path):
    return write(path, seen, correlations=(2, 1, 4))


def single_hand(seen, path):
    return write(path, seen, correlations=(8,))


def files_by_time_with_other_numbers(seen, path):
    late = seen.time > np.median(seen.time)
    other = seen.rows(late).renumbered(RNG.permutation(len(seen.names)))
    return [write(path.with_name("late.ms"), other), write(path, seen.rows(~late))]


def files_by_frequency(seen, path):
    return [
        write(path.with_name("b.ms"), seen.channels([1, 3])),
        write(path, seen.channels([0, 2])),
    ]


def corrected_column(seen, path):
    with edit(write(path, seen)) as main:
        main.addcols(tables.makearrcoldesc("CORRECTED_DATA", 0j, ndim=2, valuetype="dcomplex"))
        main.putcol("CORRECTED_DATA", main.getcol("DATA"))
        main.putcol("DATA", 0 * main.getcol("DATA"))
    return path


def reference_table(seen, path):
    whole = write(path.with_name("whole.ms"), junk_rows(seen).plus(seen))
    with tables.table(str(whole), ack=False) as main:
        main.query(f"ROWID() >= {len(seen.time)}", name=str(path)).close()
    return path


FORMS = [
    shuffled,
    antennas_swapped,
    antennas_renumbered,
    antennas_without_data,
    autocorrelations,
    rows_repeated_at_half_weight,
    flagged_rows_with_no_uvw,
    flag_row_alone,
    one_hand_flagged,
    one_hand_heavier,
    nan_under_flags,
    nan_in_place_of_flags,
    zeros_in_place_of_flags,
    rows_with_one_dead_hand,
    rows_with_zero_uvw,
    antennas_with_feeds_of_their_own,
    bad_weights_in_place_of_flags,
    weights_in_other_units,
    channels_descending,
    windows_of_different_shapes,
    correlations_in_another_order,
    circular_feeds,
    stokes_parameters,
    single_hand,
    files_by_time_with_other_numbers,
    files_by_frequency,
    corrected_column,
    reference_table,
]


def compressed(ms, out, **options):
    options = {"sensing": "mrop", "measurements": 300, "overwrite": True, **IMAGE, **options}
    return sets.measurements(mrop_plugin.compress(ms, out=out, quantise=0, **options).path)


def classical(ms, out, **options):
    options = {"sensing": "classical", "weighting": "natural", **IMAGE, **options}
    mrop_plugin.compress(ms, out=out, overwrite=True, **options)
    return mrop_plugin.open_archive(out).operator().dirty()


@pytest.fixture(scope="module")
def expected(observed, small_set, tmp_path_factory):
    out = tmp_path_factory.mktemp("expected") / "x.mrop"
    return observed.dirty(), [compressed(small_set, out, average=a) for a in (0, 0.5)]


@pytest.mark.parametrize("form", FORMS)
def test_storage_changes_neither_image_nor_measurements(form, observed, expected, tmp_path):
    ms, out = form(observed, tmp_path / "form.ms"), tmp_path / "x.mrop"
    assert difference(classical(ms, out), expected[0]) < 1e-5
    assert difference(compressed(ms, out, average=0), expected[1][0]) < 1e-5
    assert difference(compressed(ms, out), expected[1][1]) < 1e-5


@pytest.mark.parametrize("sensing", ["mrop", "averaged", "crop", "gaussian", "irop", "dirty"])
def test_blocks_threads_and_row_order_change_no_measurement(sensing, tmp_path):
    seen, out = sets.observe(times=90, channels=9, interval=30), tmp_path / "x.mrop"
    # The small budget also makes the survey go without the data, and so meet the NaN late.
    seen = replace(seen, data=np.where(RNG.random(seen.flag.shape) < 0.01, np.nan, seen.data))
    size = {"mrop": 500, "gaussian": 50, "irop": 50}.get(sensing)
    options = {"sensing": sensing, "measurements": size}
    whole = compressed(write(tmp_path / "a.ms", seen), out, threads=1, **options)
    other = shuffled(seen.plus(junk_rows(seen, flag=seen.flag | True)), tmp_path / "b.ms")
    pieces = compressed(other, out, threads=3, memory="1MB", **options)
    with np.load(out) as arrays:
        assert sum("/block" in name for name in arrays) > 9
    assert difference(pieces, whole) < 1e-5


def subarrays(seen):
    apart = (seen.antenna1 < 3) == (seen.antenna2 < 3)
    return seen.rows(apart)


def own_times(seen):
    return replace(seen, time=seen.time + 0.01 * (7 * seen.antenna1 + seen.antenna2))


def coarse_times(seen):
    return replace(seen, time=seen.time - (seen.time - 5e9) % 6000)


def missing_rows(seen):
    return seen.rows(RNG.random(len(seen.time)) < 0.3)


def uvw_that_do_not_close(seen):
    return replace(seen, uvw=seen.uvw * RNG.normal(1, 2e-3, seen.uvw.shape))


@pytest.mark.parametrize(
    "change", [subarrays, own_times, coarse_times, missing_rows, uvw_that_do_not_close]
)
def test_irregular_rows_image_as_a_direct_sum_does(change, observed, tmp_path, dirty):
    seen, out = change(observed), tmp_path / "x.mrop"
    ms = write(tmp_path / "a.ms", seen)
    assert difference(classical(ms, out), seen.dirty()) < 1e-5
    gridded = dirty(ms, sensing="dirty", weighting="natural", quantise=0, **IMAGE)
    assert difference(gridded, seen.dirty()) < 1e-4
    other = shuffled(seen.flipped(RNG.random(len(seen.time)) < 0.5), tmp_path / "b.ms")
    for average in (0, 0.5):
        first = compressed(ms, out, average=average)
        assert difference(compressed(other, out, average=average), first) < 1e-5


@pytest.mark.parametrize("spectrum", [False, "empty", "half"])
def test_weight_stands_in_where_the_spectrum_has_no_values(spectrum, observed, tmp_path):
    ms = write(tmp_path / "a.ms", observed, spectrum=spectrum)
    weight = observed.weight[:, :1].repeat(4, axis=1)
    if spectrum == "half":
        weight[100:300] = observed.weight[100:300]
        with edit(ms) as main:
            main.putcol("WEIGHT_SPECTRUM", weight[100:300, :, None].repeat(2, axis=2), 100, 200)
    expected = replace(observed, weight=weight).dirty()
    assert difference(classical(ms, tmp_path / "x.mrop"), expected) < 1e-5


def test_antennas_that_share_a_name_stay_apart(observed, tmp_path):
    ms = write(tmp_path / "a.ms", replace(observed, names=("",) * 7, positions=np.zeros((7, 3))))
    assert difference(classical(ms, tmp_path / "x.mrop"), observed.dirty()) < 1e-5


@pytest.mark.parametrize(
    ("form", "words"),
    [
        (single_hand, "single parallel hand LL"),
        (nan_in_place_of_flags, "not finite"),
        (zeros_in_place_of_flags, "exactly zero"),
        (rows_with_zero_uvw, "UVW of zero"),
    ],
)
def test_what_was_assumed_or_dropped_is_said(form, words, observed, tmp_path):
    ms = form(observed, tmp_path / "a.ms")
    result = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **IMAGE)
    assert words in " ".join(result.warnings)
    assert result.visibilities == np.count_nonzero(~observed.flag)


def test_samples_beyond_the_grid_are_dropped_and_counted(observed, small_set, tmp_path):
    cell = 90
    wavelengths = np.abs(observed.uvw[:, :2]).max(axis=1)[:, None] * observed.frequencies / sets.C
    beyond = wavelengths * cell * sets.ARCSEC >= 0.5
    image = classical(small_set, tmp_path / "x.mrop", cell=cell)
    assert difference(image, replace(observed, flag=observed.flag | beyond).dirty(cell=cell)) < 1e-5
    result = mrop_plugin.info(tmp_path / "x.mrop")
    assert result.beyond_grid == np.count_nonzero(beyond & ~observed.flag) > 0
    assert f"{result.beyond_grid} visibilities" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("frame", "named"), [("J2000", "fk5"), ("ICRS", "icrs"), ("B1950", "fk4"), ("GALACTIC",) * 2]
)
def test_phase_centre_keeps_its_place_on_the_sky(frame, named, observed, tmp_path):
    ms = write(tmp_path / "a.ms", observed, frame=frame)
    result = mrop_plugin.image(ms, out=tmp_path / "a", dirty_only=True, **IMAGE)
    found = WCS(fits.getheader(result.paths["dirty"])).celestial.pixel_to_world(16, 16)
    given = SkyCoord(*sets.CENTRE, unit="rad", frame=named.lower())
    assert found.icrs.separation(given.icrs).arcsec < 0.01


def test_a_read_only_set_is_read_and_not_touched(small_set, tmp_path):
    ms = shutil.copytree(small_set, tmp_path / "a.ms")
    for path in (ms, *ms.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)

    def state():
        files = sorted(path for path in ms.rglob("*") if path.is_file())
        return [(p, p.stat().st_mtime_ns, hashlib.sha256(p.read_bytes()).digest()) for p in files]

    before = state()
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **IMAGE).path
    mrop_plugin.image(archive, out=tmp_path / "x", against=ms, max_cycles=1)
    assert state() == before


@pytest.mark.parametrize("name", ["3C 48\x1b[2J\n'; é☃ $\\frac{ [bold]" + "x" * 90, ""])
def test_names_reach_headers_and_terminals_safely(name, observed, tmp_path):
    ms = write(tmp_path / "a.ms", observed)
    for subtable, column in (("FIELD", "NAME"), ("OBSERVATION", "TELESCOPE_NAME")):
        with edit(ms, subtable) as table:
            table.putcell(column, 0, name)
    result = mrop_plugin.image(ms, out=tmp_path / "a", dirty_only=True, **IMAGE)
    with fits.open(result.paths["dirty"]) as hdus:
        hdus.verify("exception")
        assert hdus[0].header.get("OBJECT", "")[:5] == name[:5]
    assert result.archive.field == name
    assert "\x1b" not in repr(result.archive) + result.archive._repr_html_()
