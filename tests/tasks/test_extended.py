"""Faint, wide emission is in the image, or else a warning says that it is not."""

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

import mrop_plugin
from mrop_plugin.simulation.arrays import load_array
from mrop_plugin.solvers import cycles
from tests import sets

SIZE, CELL, WIDTH, FLUX = 128, 4.0, 11.0, 0.012
RADIUS = np.hypot(*(np.indices((SIZE, SIZE)) - np.array([70, 58])[:, None, None]))


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A Gaussian whose peak is under the noise of Briggs weights."""
    folder, sky = tmp_path_factory.mktemp("halo"), np.exp(-((RADIUS / WIDTH) ** 2) / 2)
    fits.writeto(folder / "halo.fits", FLUX * sky / sky.sum())
    track = {"array": "vla-c", "integrations": 40, "integration_time": "6min", "noise": 0.02}
    mrop_plugin.simulate(out=folder / "x.ms", sky=folder / "halo.fits", cell=CELL, **track)
    return mrop_plugin.compress(folder / "x.ms", out=folder / "x.mrop", size=SIZE, cell=CELL).path


def restored_flux(result):
    area = 1.1331 * result.beam_major_arcsec * result.beam_minor_arcsec / CELL**2
    return result.image[RADIUS < 3 * WIDTH].sum() / area


@pytest.mark.parametrize(
    "weights", [{}, {"robust": -1}, {"weighting": "natural"}, {"taper": "40arcsec"}], ids=str
)
def test_a_faint_halo_has_its_flux_under_any_weights(weights, archive, tmp_path):
    result = mrop_plugin.image(archive, out=tmp_path / "a", **weights)
    assert restored_flux(result) == pytest.approx(FLUX, rel=0.15)
    assert result.converged and "The residual" not in " ".join(result.warnings)


@pytest.mark.parametrize("channels", [1, 6])
def test_a_faint_ring_is_made_up_of_many_halos(channels, tmp_path):
    radius = np.hypot(*(np.indices((192, 192)) - 96))
    sky = np.exp(-(((radius - 50) / 6) ** 2) / 2)
    fits.writeto(tmp_path / "ring.fits", 0.06 * sky / sky.sum())
    band = {"channels": channels, "channel_width": "100MHz", "spectral_index": -1.0}
    track = {"array": "vla-c", "integrations": 40, "integration_time": "6min", **band}
    ms, noise = tmp_path / "x.ms", 0.012 * channels**0.5
    mrop_plugin.simulate(out=ms, sky=tmp_path / "ring.fits", cell=CELL, noise=noise, **track)
    result = mrop_plugin.image(ms, out=tmp_path / "a", size=192, cell=CELL, terms=min(channels, 2))
    assert result.converged and result.flux_jy == pytest.approx(0.06, rel=0.2)
    assert result.model[abs(radius - 50) < 20].sum() > 0.85 * result.flux_jy
    if channels > 1:
        slope = fits.getdata(result.paths["term1"]).sum() / result.flux_jy
        assert slope == pytest.approx(-1, abs=0.4)


def test_a_negative_ring_is_found_when_the_sky_is_signed(tmp_path):
    sky = np.exp(-(((np.hypot(*(np.indices((192, 192)) - 96)) - 50) / 6) ** 2) / 2)
    fits.writeto(tmp_path / "ring.fits", 0.06 * sky / sky.sum())
    track = {"array": "vla-c", "integrations": 40, "integration_time": "6min", "noise": 0.012}
    ms = mrop_plugin.simulate(out=tmp_path / "x.ms", sky=tmp_path / "ring.fits", cell=CELL, **track)
    with tables.table(str(ms.path), readonly=False, ack=False) as main:
        main.putcol("DATA", -main.getcol("DATA"))
    result = mrop_plugin.image(ms.path, out=tmp_path / "a", size=192, cell=CELL, signed=True)
    assert result.converged and result.flux_jy == pytest.approx(-0.06, rel=0.25)


def test_the_report_has_the_flux_that_no_baseline_sees(archive, tmp_path):
    result = mrop_plugin.image(archive, out=tmp_path / "a")
    with tables.table(str(archive.with_suffix(".ms")), ack=False) as main:
        metres = np.hypot(*main.getcol("UVW")[:, :2].T).min()
    turns = metres * result.frequency_hz / 299792458 * np.radians(CELL / 3600)
    unseen = FLUX * (1 - np.exp(-2 * (np.pi * WIDTH * turns) ** 2))
    assert result.unmeasured_flux_jy == pytest.approx(unseen, rel=0.35)
    assert "too wide for the shortest baselines" in str(result)
    cut = mrop_plugin.image(archive, out=tmp_path / "b", uvrange=f">{1.5 * metres}m")
    assert cut.unmeasured_flux_jy > 1.5 * result.unmeasured_flux_jy


def test_a_halo_that_is_kept_out_is_told_of_with_the_cause(archive, tmp_path):
    high = mrop_plugin.image(archive, out=tmp_path / "a", reg_scale=20)
    with fits.open(high.paths["model"]) as hdus:
        hdus[0].data[:] = RADIUS > 5 * WIDTH
        hdus.writeto(tmp_path / "mask.fits")
    masked = mrop_plugin.image(archive, out=tmp_path / "b", mask=tmp_path / "mask.fits")
    for result, remedy in ((high, "A lower --reg-scale"), (masked, "A wider --mask")):
        (said,) = [text for text in result.warnings if "still holds extended emission" in text]
        assert remedy in said


def test_a_point_that_is_kept_out_is_not_called_extended(tmp_path):
    ms = sets.write(tmp_path / "x.ms", sets.observe(16, 24, 1, interval=1200.0))
    result = mrop_plugin.image(ms, out=tmp_path / "a", size=64, cell=20, reg_scale=1e4)
    assert not result.model.any() and "extended emission" not in " ".join(result.warnings)


@pytest.mark.parametrize(("antennas", "told"), [(4, True), (27, False)])
def test_data_that_are_too_few_for_the_model_are_told_of(antennas, told, tmp_path):
    np.savetxt(tmp_path / "array.txt", load_array("vla-c").positions[:: 27 // antennas][:antennas])
    track = {"size": 64, "integrations": 10, "integration_time": "20min", "noise": 0.01}
    made = mrop_plugin.simulate(out=tmp_path / "x.ms", array=tmp_path / "array.txt", **track)
    result = mrop_plugin.image(made.path, out=tmp_path / "a", size=64, cell=made.cell_arcsec)
    assert ("too few for the model" in " ".join(result.warnings)) == told


def test_a_solver_that_gives_up_does_not_advise_more_cycles(archive, tmp_path, monkeypatch):
    monkeypatch.setattr(cycles, "_stalled", lambda *_: True)
    result = mrop_plugin.image(archive, out=tmp_path / "a")
    said = " ".join(result.warnings)
    assert not result.converged and "its best model" in said and "--max-cycles" not in said
