import math
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

from mrop_plugin.core import progress
from mrop_plugin.core.errors import DataError, OptionError, OutputError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.io.ms import columns
from mrop_plugin.products.fits import ImageHeader, write_image
from mrop_plugin.tasks.predict import predict
from mrop_plugin.tasks.simulate import simulate

CELL = 1e-3
CENTRE = Direction(math.pi, math.radians(40))
ROWS = 120
# Frequencies and CORR_TYPE: descending with XX YY XY YX, and rising with RR RL LR LL.
WINDOWS = [([130e6, 120e6, 110e6], [9, 12, 10, 11]), ([90e6, 101e6], [5, 6, 7, 8])]


def opened(path, **options):
    return tables.table(str(path), ack=False, **options)


def cells(path, column):
    with opened(path) as main:
        return [main.getcell(column, row) for row in range(main.nrows())]


def names(path):
    with opened(path) as main:
        return set(main.colnames())


def write_model(path, flux=1.0, frequency=1e8, bandwidth=1e7, unit="JY/PIXEL", centre=CENTRE):
    """One source, 5 pixels east and 3 north."""
    image = np.zeros((32, 32))
    image[19, 11] = flux
    write_image(path, image, ImageHeader(CELL, centre, frequency, bandwidth), unit)
    return path


def expected(path, fluxes=((1, 1, 1), (1, 1))):
    """The closed form for `write_model`'s source, in field 0."""
    east, north = 5 * CELL, 3 * CELL
    direction = [east, north, math.sqrt(1 - east**2 - north**2) - 1]
    rows = (cells(path, name) for name in ("UVW", "DATA_DESC_ID", "FIELD_ID"))
    for uvw, window, field in zip(*rows, strict=True):
        frequencies, types = WINDOWS[window]
        fringe = np.exp(2j * np.pi * (uvw @ direction) * np.array(frequencies) / LIGHT_SPEED)
        yield np.outer(fringe * fluxes[window], np.isin(types, [5, 8, 9, 12])) * (field == 0)


def assert_cells(found, wanted):
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5)


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Two fields and two windows of different shapes, interleaved, with autocorrelations."""
    path = tmp_path_factory.mktemp("predict") / "a.ms"
    rng = np.random.default_rng(0)
    with tables.default_ms(str(path)) as main:
        main.addrows(ROWS)
        main.putcol("DATA_DESC_ID", rng.integers(2, size=ROWS))
        main.putcol("FIELD_ID", rng.integers(2, size=ROWS))
        main.putcol("ANTENNA2", np.arange(ROWS) % 4)
        main.putcol("UVW", rng.normal(0, 500, (ROWS, 3)) * (np.arange(ROWS) % 4 > 0)[:, None])
    subtables = {
        "DATA_DESCRIPTION": [{"SPECTRAL_WINDOW_ID": n, "POLARIZATION_ID": n} for n in (0, 1)],
        "SPECTRAL_WINDOW": [
            {"CHAN_FREQ": np.array(f), "CHAN_WIDTH": np.full(len(f), 1e7)} for f, _ in WINDOWS
        ],
        "POLARIZATION": [{"CORR_TYPE": np.array(types)} for _, types in WINDOWS],
        "FIELD": [
            {"NAME": name, "PHASE_DIR": np.array([[ra, CENTRE.dec]])}
            for name, ra in (("target", CENTRE.ra), ("other", 1.0))
        ],
    }
    for name, records in subtables.items():
        with opened(path / name, readonly=False) as subtable:
            subtable.addrows(2)
            for row, record in enumerate(records):
                for column, value in record.items():
                    subtable.putcell(column, row, value)
    return path


@pytest.fixture
def ms(awkward, tmp_path):
    return shutil.copytree(awkward, tmp_path / "a.ms")


@pytest.fixture
def model(tmp_path):
    return write_model(tmp_path / "m-model.fits")


def test_a_new_column_holds_the_closed_form(ms, model, tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_BLOCK_ROWS", 50)
    before, uvw = names(ms), cells(ms, "UVW")
    result = predict(ms, model=tmp_path / "m", field="target")
    assert result.created and result.models == (model,)
    assert names(ms) == before | {"MODEL_DATA"} and np.array_equal(cells(ms, "UVW"), uvw)
    assert_cells(cells(ms, "MODEL_DATA"), expected(ms))


def test_each_channel_takes_the_band_that_holds_it_or_the_nearest(ms, tmp_path):
    write_model(tmp_path / "b-0000-model.fits", 2, 98e6, 4e6)
    write_model(tmp_path / "b-0001-model.fits", 3, 113e6, 25e6)
    write_model(tmp_path / "b-MFS-model.fits", 9, 110e6, 30e6)
    for given in (tmp_path / "b", sorted(tmp_path.glob("b-*"), reverse=True)):
        assert predict(ms, model=given, field=0, overwrite=True).fluxes_jy == (2, 3)
        assert_cells(cells(ms, "MODEL_DATA"), expected(ms, [(3, 3, 3), (2, 3)]))


def test_overwriting_must_be_asked_for_and_keeps_other_fields(ms, model, tmp_path):
    other = write_model(tmp_path / "o.fits", centre=Direction(1.0, CENTRE.dec))
    predict(ms, model=other, field=1)
    first = cells(ms, "MODEL_DATA")
    with pytest.raises(OutputError, match="--overwrite"):
        predict(ms, model=model, field=0)
    assert not predict(ms, model=model, field=0, overwrite=True).created
    assert_cells(cells(ms, "MODEL_DATA"), map(np.add, first, expected(ms)))


def test_a_cropped_and_mirrored_model_gives_the_same(ms, model):
    data, header = fits.getdata(model, header=True)
    header.update(CDELT1=-header["CDELT1"], CRPIX1=16, CRPIX2=-1)
    fits.writeto(model, data[:, :, 18:25, ::-1], header, overwrite=True)
    predict(ms, model=model, field=0)
    assert_cells(cells(ms, "MODEL_DATA"), expected(ms))


def test_an_interruption_leaves_no_column(ms, model):
    def interrupt(label, done, total):
        if done:
            raise KeyboardInterrupt

    before = names(ms)
    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        predict(ms, model=model, field=0)
    assert names(ms) == before


def test_a_kill_leaves_no_column_and_the_next_run_tidies_up(ms, model):
    script = (
        "import os, sys; from mrop_plugin.io.ms import columns\n"
        "from mrop_plugin.tasks.predict import predict\n"
        "put = columns._put\n"
        "columns._put = lambda table, *cells: (put(table, *cells), table.flush(), os._exit(9))\n"
        "predict(sys.argv[1], model=sys.argv[2], field=0)"
    )
    before = names(ms)
    assert subprocess.run([sys.executable, "-c", script, ms, model]).returncode == 9
    assert "MODEL_DATA" not in names(ms)
    predict(ms, model=model, field=0)
    assert names(ms) == before | {"MODEL_DATA"}
    assert_cells(cells(ms, "MODEL_DATA"), expected(ms))


def test_a_set_that_this_process_has_open_can_be_written(ms, model):
    with opened(ms) as main:
        predict(ms, model=model, field=0)
        assert main.getcell("MODEL_DATA", 0).shape[1] == 4


@pytest.mark.parametrize(
    ("cards", "message"),
    [
        ({"BUNIT": "Jy/beam"}, "JY/PIXEL"),
        ({"CRVAL2": 40.01}, "36 arcsec away"),
        ({"RADESYS": "FK4", "EQUINOX": 1950.0}, "another frame"),
        ({"CRVAL4": -5}, "not a Stokes I, Q, U or V image"),
        ({"CTYPE1": "RA---TAN"}, "regrid"),
        ({"CROTA2": 5}, "rotated"),
        ({"PC001002": 0.1}, "rotated"),
        ({"LONPOLE": 170}, "LONPOLE"),
        ({"PV1_3": 170}, "LONPOLE"),
        ({"PV1_2": 45}, "PV1_2"),
        ({"CUNIT1": "arcsec"}, "CUNIT1"),
        ({"EQUINOX": 1975.0}, "EQUINOX"),
        ({"RADESYS": "GAPPT"}, "RADESYS"),
        ({"CDELT2": 1}, "not square"),
        ({"CRPIX1": 16.5}, "between pixels"),
        ({"CDELT1": "none"}, "lacks sky coordinates"),
    ],
)
def test_an_unfit_model_is_refused(ms, model, cards, message):
    with fits.open(model, "update") as hdus:
        hdus[0].header.update(cards)
    with pytest.raises(DataError, match=message):
        predict(ms, model=model, field=0)
    assert "MODEL_DATA" not in names(ms)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"field": None}, DataError, "0 target, 1 other"),
        ({"field": "nope"}, DataError, "0 target, 1 other"),
        ({"model": "nope"}, DataError, "prefix"),
        ({"column": "a b"}, OptionError, "--column"),
        ({"column": "UVW", "overwrite": True}, OutputError, "not for visibilities"),
    ],
)
def test_bad_options_are_refused(ms, model, options, error, message):
    with pytest.raises(error, match=message):
        predict(ms, **{"model": model, "field": 0, **options})


def test_a_set_that_another_program_has_locked_is_refused(ms, model, monkeypatch):
    monkeypatch.setattr("mrop_plugin.io.ms.writing._LOCK_SECONDS", 1)
    script = (
        "import sys; from casacore.tables import table\n"
        "held = table(sys.argv[1], readonly=False, ack=False, lockoptions='permanent')\n"
        "print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, ms], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(OutputError, match="locked"):
            predict(ms, model=model, field=0)


def test_a_read_only_set_is_refused(ms, model, monkeypatch):
    # File modes do not bind the superuser.
    monkeypatch.setattr(os, "access", lambda path, mode: mode != os.W_OK)
    with pytest.raises(OutputError, match="read-only"):
        predict(ms, model=model, field=0)


def test_wscleans_bands_give_wscleans_prediction(tmp_path, wsclean):
    band = {"frequency": "150MHz", "channels": 4, "spectral_index": -3}
    made = simulate(out=tmp_path / "s.ms", array="vla-d", size=64, integrations=5, **band)
    common = ["-name", tmp_path / "w", "-channels-out", 2, "-use-wgridder", "-no-small-inversion"]
    image = ["-size", 64, 64, "-scale", f"{made.cell_arcsec}asec", "-niter", 30]
    wsclean(*common, *image, made.path)
    wsclean(*common, "-predict", "-wgridder-accuracy", 1e-6, made.path)
    predict(made.path, model=tmp_path / "w", column="OURS")
    with opened(made.path) as main:
        ours, theirs = main.getcol("OURS"), main.getcol("MODEL_DATA")
    assert np.abs(ours - theirs).max() < 1e-4 * np.abs(theirs).max()
