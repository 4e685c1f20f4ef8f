"""The real sets, against WSClean or a direct sum."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from casacore import tables

import mrop_plugin
from tests import sets

LIKE_US = "-padding 1 -weighting-rank-filter 0 -no-small-inversion -reorder -use-wgridder"
IMAGES = {
    "vla-3c391": (256, 4),
    "vla-3c273": (128, 0.6),
    "vla-3c286": (256, 1),
    "alma-hd142527": (256, 0.04),
    "lwa-hand-order": (32, 7200),
    "jvla-64-channels": (128, 0.5),
}


@pytest.mark.parametrize("weighting", ["natural", "uniform", "briggs 0", "briggs -0.7"])
@pytest.mark.parametrize("name", IMAGES)
def test_dirty_image_is_wscleans(name, weighting, real_set, wsclean, tmp_path):
    ms, (size, cell) = shutil.copytree(real_set(name), tmp_path / "a.ms"), IMAGES[name]
    scheme, *robust = weighting.split()
    options = {"size": size, "cell": cell, "weighting": scheme, "robust": float(*robust)}
    ours = mrop_plugin.image(ms, out=tmp_path / "ours", dirty_only=True, **options)
    settings = f"{LIKE_US} -weight {weighting} -size {size} {size} -scale {cell}asec".split()
    wsclean(*settings, "-temp-dir", tmp_path, "-name", tmp_path / "theirs", ms)
    theirs, header = fits.getdata(tmp_path / "theirs-dirty.fits", header=True)
    assert sets.difference(ours.dirty, theirs[0, 0]) < 1e-4
    own = fits.getheader(ours.paths["dirty"])
    for key in ("CRPIX1", "CRPIX2", "CDELT1", "CDELT2", "CRVAL2", "CRVAL3"):
        assert own[key] == pytest.approx(header[key], rel=1e-9)
    assert own["CRVAL1"] == pytest.approx(header["CRVAL1"] % 360, rel=1e-9)


def direct_sum(ms, field, size, cell):
    """Natural weighting, read row group by row group with casacore alone."""
    image, total = 0, 0

    def cell_of(subtable, column, row):
        return tables.table(f"{ms}::{subtable}", ack=False).getcell(column, row)

    chosen = tables.table(str(ms), ack=False).query(f"FIELD_ID=={field} && ANTENNA1!=ANTENNA2")
    for rows in chosen.iter("DATA_DESC_ID"):
        number = rows.getcell("DATA_DESC_ID", 0)
        window = cell_of("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID", number)
        frequencies, uvw = cell_of("SPECTRAL_WINDOW", "CHAN_FREQ", window), rows.getcol("UVW")
        data, flag = (rows.getcol(column)[..., [0, -1]] for column in ("DATA", "FLAG"))
        spectrum = "WEIGHT_SPECTRUM" in rows.colnames() and rows.iscelldefined("WEIGHT_SPECTRUM", 0)
        weight = rows.getcol("WEIGHT_SPECTRUM") if spectrum else rows.getcol("WEIGHT")[:, None]
        weight = weight[..., [0, -1]].min(axis=2) * np.ones(len(frequencies))
        weight *= 0.5 if rows.getcell("DATA", 0).shape[1] == 1 else 1
        reach = np.abs(uvw[:, :2]).max(axis=1)[:, None] * frequencies / sets.C * cell * sets.ARCSEC
        flag = flag.any(axis=2) | rows.getcol("FLAG_ROW")[:, None] | (reach >= 0.5)
        seen = sets.Observed((), (), frequencies, (), (), (), uvw, data.mean(axis=2), weight, flag)
        if share := weight[~flag].sum():
            image, total = image + share * seen.dirty(size, cell), total + share
    return image / total


@pytest.mark.parametrize(
    ("name", "field", "cell"),
    [
        ("jvla-two-windows", 1, 10),
        ("alma-empty-weight-spectrum", 1, 0.04),
        ("lofar-bda", 0, 6),
        ("lofar-dysco", 0, 280),
    ],
)
def test_odd_sets_image_as_a_direct_sum_does(name, field, cell, real_set, dirty, tmp_path):
    ms, options = real_set(name), {"size": 16, "cell": cell, "field": field}
    found = dirty(ms, weighting="natural", **options)
    assert sets.difference(found, direct_sum(ms, field, 16, cell)) < 1e-4
    result = mrop_plugin.image(ms, out=tmp_path / "a", sensing="mrop", max_cycles=3, **options)
    assert np.isfinite(result.image).all()


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("meerkat-all-flagged", "flagged"),
        ("paper-xy-only", "only XY"),
        ("alma-empty-weight-spectrum", "0 J1617-7717, 1 J1423-7829"),
    ],
)
def test_unusable_sets_are_refused_with_the_cause(name, words, real_set, tmp_path):
    with pytest.raises(mrop_plugin.DataError, match=words):
        mrop_plugin.compress(real_set(name), out=tmp_path / "x.mrop")
    assert not list(tmp_path.iterdir())
