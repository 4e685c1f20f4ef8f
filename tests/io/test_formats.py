"""UVFITS and Measurement Sets of version 4, written here with astropy and xarray."""

import gzip
import os
import tarfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr
from astropy.io import fits

import mrop_plugin
from mrop_plugin import DataError, OptionError
from tests import sets

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr", "ignore:.*Consolidated")

SEEN = sets.observe(channels=8)
NATURAL = {"weighting": "natural", "dirty_only": True, "no_picture": True, **sets.IMAGE}
MIDNIGHT = 5e9 // 86400 * 86400  # of 2017-04-27
ELSEWHERE = (2.0, -0.4)


def table(name, version=1, header=(), **columns):
    formats = {"f": "D", "i": "J", "b": "X"}
    made = []
    for key, values in columns.items():
        values = np.array(values)
        kind = f"{values[0].size}{formats[values.dtype.kind]}" if values.dtype.kind != "U" else "8A"
        made.append(fits.Column(key.replace("_", " "), kind, array=values))
    hdu = fits.BinTableHDU.from_columns(made, name=f"AIPS {name}", ver=version)
    hdu.header.update(header)
    return hdu


def antenna_table(version=1, order=slice(None)):
    """About an array's centre, with x in its meridian. The numbers have gaps."""
    centre = SEEN.positions[0]
    x, y, z = (SEEN.positions - centre)[order].T
    turned = (x + 1j * y) * np.exp(-1j * np.arctan2(centre[1], centre[0]))
    header = dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), centre, strict=True), RDATE="2017-04-27")
    places = np.column_stack([turned.real, turned.imag, z])
    numbers = 1 + 2 * np.arange(len(places))
    return table("AN", version, header, ANNAME=SEEN.names[order], STABXYZ=places, NOSTA=numbers)


def write_uvfits(path, *extensions, subarray=1, hands=(1, 1), **parameters):
    """Two IFs of four channels, of which the second falls. Flags are negative weights."""
    order = [[0, 1, 2, 3], [7, 6, 5, 4]]
    values = SEEN.data[:, order, None] * np.array(hands)
    weights = np.where(SEEN.flag, -SEEN.weight, SEEN.weight)[:, order, None] + 0 * values.real
    data = np.stack([values.real, values.imag, weights], -1)[:, None, None]
    first, second = (
        np.where(subarray > 1, 6 - a, a) * 2 + 1 for a in (SEEN.antenna1, SEEN.antenna2)
    )
    days, scale = (SEEN.time - MIDNIGHT) / 86400, 1.4e9
    listed = {
        **dict(zip(("UU---SIN", "VV---SIN", "WW---SIN"), SEEN.uvw.T / sets.C * scale, strict=True)),
        "DATE": days.astype("f4"),
        "_DATE": days - days.astype("f4"),
        "BASELINE": 256 * first + second + (subarray - 1) / 100,
        **parameters,
    }
    groups = fits.GroupData(data, parnames=[*listed], pardata=[*listed.values()], bitpix=-32)
    hdu = fits.GroupsHDU(groups)
    axes = {"COMPLEX": (1, 1), "STOKES": (-1, -1), "FREQ": (1.4e9, 8e6), "IF": (1, 1)}
    axes |= {"RA": (np.degrees(sets.CENTRE[0]), 1), "DEC": (np.degrees(sets.CENTRE[1]), 1)}
    for n, (name, (value, step)) in enumerate(axes.items(), 2):
        hdu.header.update(
            {f"CTYPE{n}": name, f"CRVAL{n}": value, f"CDELT{n}": step, f"CRPIX{n}": 1}
        )
    hdu.header.update(OBJECT="target", TELESCOP="test array", EPOCH=2000.0)
    windows = table("FQ", FRQSEL=[1], IF_FREQ=[[0, 56e6]], CH_WIDTH=[[8e6, -8e6]])
    fits.HDUList([hdu, windows, antenna_table(), *extensions]).writeto(path)
    # As AIPS does. astropy would undo these scales if they were in the header that it wrote.
    scales = {f"PSCAL{n}": 1 / scale for n in (1, 2, 3)} | {"PZERO4": 2400000.5 + MIDNIGHT / 86400}
    content, header = path.read_bytes(), fits.getheader(path)
    start = len(header.tostring())
    header.update(scales)
    path.write_bytes(header.tostring().encode() + content[start:])
    return path


def write_msv4(path, seen=SEEN, zarr_format=3):
    """Two windows. The first row is left out, as a baseline that an integration lacks."""
    times, pairs = np.unique(seen.time), np.triu_indices(len(seen.names), 1)
    names, tree = np.array([f"{name}_pad" for name in seen.names]), {}
    for window, channels in ((3, slice(0, 4)), (1, slice(4, 8))):

        def gridded(values, missing):
            values = values.copy()
            values[0] = missing
            return values.reshape(len(times), -1, *values.shape[1:])

        dims = "time", "baseline_id", "frequency", "polarization"
        cells = {
            "VISIBILITY": (seen.data, np.nan),
            "WEIGHT": (seen.weight, np.nan),
            "FLAG": (seen.flag, 0),
        }
        arrays = {
            n: (dims, gridded(a[:, channels, None].repeat(2, 2), b)) for n, (a, b) in cells.items()
        }
        arrays["UVW"] = ("time", "baseline_id", "uvw_label"), gridded(seen.uvw, np.nan)
        spectral = {"observer": "lsrk", "spectral_window_name": f"spw_{window}"}
        coordinates = {
            "time": ("time", times - 3506716800, {"format": "unix"}),
            "frequency": ("frequency", seen.frequencies[channels], spectral),
            "polarization": ["XX", "YY"],
            "field_name": ("time", ["target_2"] * len(times)),
            "scan_name": ("time", (1 + np.arange(len(times)) // 12).astype(str)),
            "baseline_antenna1_name": ("baseline_id", names[pairs[0]]),
            "baseline_antenna2_name": ("baseline_id", names[pairs[1]]),
        }
        group = {"correlated_data": "VISIBILITY", "flag": "FLAG", "weight": "WEIGHT", "uvw": "UVW"}
        group["field_and_source"] = "fields"
        about = {"type": "visibility", "data_groups": {"base": group}}
        tree[f"a_{window}"] = xarray.Dataset(arrays, coordinates, about).chunk(time=5)
        tree[f"a_{window}/antenna_xds"] = xarray.Dataset(
            {"ANTENNA_POSITION": (("antenna_name", "xyz"), seen.positions)},
            {"antenna_name": names, "station_name": ("antenna_name", ["pad"] * len(names))},
        )
        centre = ("field_name", "sky_dir_label"), [sets.CENTRE], {"frame": "fk5"}
        fields = xarray.Dataset(
            {"FIELD_PHASE_CENTER_DIRECTION": centre}, {"field_name": ["target_2"]}
        )
        tree[f"a_{window}/fields"] = fields
    for name, dataset in tree.items():
        dataset.to_zarr(path, group=name, mode="a", zarr_format=zarr_format, consolidated=False)
    return path


def assert_it_gives(seen, path, **options):
    found = mrop_plugin.image(path, out=path.with_suffix(""), **NATURAL, **options)
    assert sets.difference(found.dirty, seen.dirty()) < 1e-4
    return found


def test_uvfits_gives_the_direct_sum_and_can_be_checked_and_exported(tmp_path):
    path = write_uvfits(tmp_path / "a.uvfits")
    assert assert_it_gives(SEEN, path).archive.field == "target"
    archive = mrop_plugin.compress(path, out=tmp_path / "a.mrop", memory="10MB", **sets.IMAGE).path
    assert mrop_plugin.plan(path, **sets.IMAGE).visibilities == np.count_nonzero(~SEEN.flag)
    assert mrop_plugin.check([archive, path], out=tmp_path / "a").safe
    again = mrop_plugin.export(archive, out=tmp_path / "b.ms").path
    with sets.edit(again) as main, sets.edit(again, "ANTENNA") as antennas:
        assert np.unique(main.getcol("TIME")) == pytest.approx(np.unique(SEEN.time), abs=1e-3)
        assert antennas.getcol("POSITION") == pytest.approx(SEEN.positions, abs=1e-3)


def test_uvfits_is_selected_by_source_if_scan_and_antenna(tmp_path):
    other = np.unique(SEEN.time, return_inverse=True)[1] >= 16
    ra, dec = np.degrees([ELSEWHERE, sets.CENTRE]).T
    listed = {"ID._NO.": [7, 3], "SOURCE": ["far", "target"], "RAEPO": ra, "DECEPO": dec}
    middles = (5e9 - MIDNIGHT + 120 * np.array([3.5, 11.5, 19.5])) / 86400
    scans = table("NX", TIME=middles, TIME_INTERVAL=[840 / 86400] * 3)
    path = write_uvfits(tmp_path / "a.uvfits", table("SU", **listed), scans, SOURCE=3 + 4.0 * other)
    with pytest.raises(DataError, match="0 far, 1 target"):
        mrop_plugin.plan(path)
    assert_it_gives(SEEN.rows(~other).channels([5, 6]), path, field="target", spw="1:1~2")
    rows = ~other & (SEEN.time > 5e9 + 900) & (SEEN.antenna1 != 2) & (SEEN.antenna2 != 2)
    assert_it_gives(SEEN.rows(rows), path, scan="2", antenna="!ant02")


def test_subarrays_number_their_antennas_apart(tmp_path):
    second = antenna_table(2, slice(None, None, -1))
    path = write_uvfits(tmp_path / "a.uvfits", second, subarray=1 + (SEEN.time > 5e9 + 1000))
    assert_it_gives(SEEN.rows(SEEN.antenna1 > 0), path, antenna="!ant00")


def test_uvfits_keeps_its_polarisation(tmp_path):
    path = write_uvfits(tmp_path / "a.uvfits", hands=(1.1, 0.9, 0.2 + 0.3j, 0.2 - 0.3j))
    found = assert_it_gives(SEEN, path, stokes="IQUV")
    for plane, part in zip("QUV", (0.2, 0.3, 0.1), strict=True):
        assert sets.difference(found.planes[plane].dirty, part * SEEN.dirty()) < 1e-3


def test_a_table_of_flags_is_applied_and_one_of_gains_is_told_of(tmp_path):
    days = (5e9 - MIDNIGHT + np.array([240.0, 600.0])) / 86400
    anything = dict.fromkeys(("SOURCE", "SUBARRAY", "FREQ_ID"), (0, 0))
    entries = {"ANTS": [[5, 0], [0, 0]], "IFS": [[1, 2], [2, 2]], "CHANS": [[1, 0], [1, 2]]}
    flags = table(
        "FG", **anything, **entries, TIME_RANGE=[days, [0, 0]], PFLAGS=np.ones((2, 4), bool)
    )
    path = write_uvfits(tmp_path / "a.uvfits", flags, table("SN", TIME=[0.0]))
    rows = ((SEEN.antenna1 == 2) | (SEEN.antenna2 == 2)) & (abs(SEEN.time - 5e9 - 420) < 181)
    found = assert_it_gives(
        replace(SEEN, flag=SEEN.flag | rows[:, None] | (np.arange(8) > 5)), path
    )
    assert any("table(s) SN, which are not applied" in text for text in found.warnings)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_msv4_gives_the_direct_sum_and_keeps_the_old_numbers(zarr_format, tmp_path):
    path, seen = write_msv4(tmp_path / "a.zarr", zarr_format=zarr_format), SEEN.rows(slice(1, None))
    found = assert_it_gives(seen, path)
    assert (found.archive.field, found.archive.spectral_frame) == ("target", "LSRK")
    assert not found.archive.not_finite
    rows = (seen.time > 5e9 + 1400) & (seen.antenna1 > 0)
    chosen = {"field": 2, "spw": "1:1~2", "scan": "2", "antenna": "!ant00"}
    assert_it_gives(seen.rows(rows).channels([5, 6]), path, **chosen)
    assert_it_gives(seen.channels(slice(4)), path / "a_3")
    archive = mrop_plugin.compress(path, out=tmp_path / "a.mrop", **sets.IMAGE).path
    assert mrop_plugin.check([archive, path], out=tmp_path / "a").safe


def test_msv4_tells_fields_of_one_name_apart_and_refuses_unlike_datasets(tmp_path):
    path = write_msv4(tmp_path / "a.zarr")
    store = zarr.open_group(path)
    store["a_1/fields/FIELD_PHASE_CENTER_DIRECTION"][0] = ELSEWHERE
    with pytest.raises(DataError, match="phase centres differ"):
        mrop_plugin.plan(path)
    path = write_msv4(tmp_path / "b.zarr")
    about = zarr.open_group(path)["a_1"].attrs
    about["data_groups"] = dict.fromkeys(("base", "corrected"), about["data_groups"]["base"])
    with pytest.raises(DataError, match="different groups of data"):
        mrop_plugin.plan(path)


def test_what_cannot_be_read_is_named(tmp_path, monkeypatch):
    content = write_uvfits(tmp_path / "a.uvfits").read_bytes()
    fits.PrimaryHDU(np.zeros((4, 4))).writeto(tmp_path / "image")
    fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(name="UV_DATA")]).writeto(tmp_path / "idi")
    files = {"short": content[:20_000], "packed": gzip.compress(content), "uvh5": b"\x89HDF\r\n"}
    files |= {"miriad/visdata": b"", "asdm/ASDM.xml": b""}
    files["other/zarr.json"] = b'{"zarr_format": 3, "node_type": "group"}'
    for name, start in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(start)
    said = {"image": "no visibilities", "idi": "importfitsidi", "short": "cut short"}
    said |= {"packed": "unpack it", "uvh5": "pyuvdata", "miriad": "Miriad", "asdm": "importasdm"}
    for name, text in (said | {"other": "holds no Measurement Set of version 4"}).items():
        with pytest.raises(DataError, match=text):
            mrop_plugin.image(tmp_path / name, out=tmp_path / "a")
    with pytest.raises(OptionError, match="predict writes only to a Measurement Set of version 2"):
        mrop_plugin.predict(tmp_path / "a.uvfits", model=tmp_path / "a")
    monkeypatch.setattr("mrop_plugin.io.msv4.tables.find_spec", lambda name: None)
    with pytest.raises(DataError, match=r"pip install 'mrop-plugin\[msv4\]'"):
        mrop_plugin.plan(write_msv4(tmp_path / "a.zarr"))


def test_a_real_observation_is_the_same_in_all_three(real_set, tmp_path):
    ms = real_set("jvla-day2")
    with tarfile.open(Path(os.environ["MROP_TEST_DATA"]) / "other/jvla-day2.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    options = {"size": 128, "cell": 0.5, "dirty_only": True, "no_picture": True, "stokes": "IQUV"}
    first, *others = (
        mrop_plugin.image(path, out=tmp_path / "a", **options)
        for path in (ms, tmp_path / "jvla-day2.uvfits", tmp_path / "jvla-day2.ps.zarr")
    )
    for other in others:
        for name, plane in first.planes.items():
            assert mrop_plugin.snr(other.planes[name].dirty, plane.dirty) > 40
