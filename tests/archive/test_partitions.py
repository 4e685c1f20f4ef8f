"""Each partition stands alone: it is read, checked, and if need be left out, by itself."""

import functools
import operator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrop_plugin
from mrop_plugin import ArchiveError
from mrop_plugin.archive.contents import read_contents
from tests import partitioned, reference, sets
from tests.archive.test_damage import leaves, rewrite
from tests.partitioned import PARTITIONS, SEEN
from tests.sets import difference


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    return sets.write(tmp_path_factory.mktemp("partitions") / "a.ms", SEEN)


@pytest.fixture(scope="module")
def archive(ms):
    return partitioned.compress(ms, ms.with_suffix(".mrop"), bands=2).path


def spoilt(source, target, *names):
    """A copy with one byte changed in each of those entries."""
    content, entries = bytearray(source.read_bytes()), read_contents(source).entries
    for entry in (entries[name] for name in names):
        content[entry.offset + 30 + len(entry.name) + entry.stored_bytes * 3 // 4] ^= 1
    target.write_bytes(content)
    return target


@pytest.mark.parametrize("options", [{}, {"sensing": "mrop", "measurements": 300}], ids=str)
def test_the_format_page_gives_the_operator_of_several_partitions(options, ms, tmp_path):
    made = partitioned.compress(ms, tmp_path / "x.mrop", memory="1MB", **options)
    matrix, measurements = reference.read(made.path)
    found, image = mrop_plugin.open_archive(made.path).operator(), np.ones((32, 32)).cumsum(1) % 3
    assert made.partitions == PARTITIONS and made.quantise == 0.5
    assert difference(found.measurements, measurements) < 1e-6
    assert difference(found.model(image), matrix @ image.ravel()) < 1e-5
    assert difference(found.dirty().ravel(), (matrix.conj().T @ measurements).real) < 1e-5


def test_a_partition_holds_the_means_that_its_rows_alone_would_give(ms, tmp_path):
    alone = sets.write(tmp_path / "b.ms", SEEN.rows(partitioned.in_partition(2)))
    whole = partitioned.compress(ms, tmp_path / "a.mrop", quantise=0).path
    mrop_plugin.compress(
        alone, out=tmp_path / "b.mrop", weighting="uniform", quantise=0, **sets.IMAGE
    )
    with np.load(whole) as arrays:
        means = arrays["band0/partition2/measurements"]
    assert difference(means, sets.measurements(tmp_path / "b.mrop")) < 1e-6


def test_opening_reads_only_the_index(archive, tmp_path):
    copy = spoilt(archive, tmp_path / "x.mrop", "band0/partition1/block0")
    opened = mrop_plugin.open_archive(copy)
    assert opened.operator(band=1).dirty().max() > 1
    with pytest.raises(ArchiveError, match="partition 1 of band 0"):
        opened.operator(band=0)


def test_info_names_every_damaged_partition_with_its_times(archive, tmp_path):
    names = "band0/partition1/block0", "band1/partition3/rounded"
    with pytest.raises(ArchiveError) as refusal:
        mrop_plugin.info(spoilt(archive, tmp_path / "x.mrop", *names))
    # 5e9 s is 08:53:20 on 27 April 2017, and a partition has 12 integrations of 200 s.
    assert "partition 1 of band 0, 2017/04/27/09:33:20 to 10:10:00" in str(refusal.value)
    assert "partition 3 of band 1" in str(refusal.value)


@pytest.mark.parametrize("entry", ["block0", "rounded"])
def test_image_refuses_damage_and_then_goes_on_without_it(entry, ms, tmp_path):
    whole = partitioned.compress(ms, tmp_path / "a.mrop").path
    copy = spoilt(whole, tmp_path / "x.mrop", f"band0/partition3/{entry}")
    with pytest.raises(ArchiveError, match=r"partition 3 of band 0.*add --skip-damaged"):
        mrop_plugin.image(copy, out=tmp_path / "x")
    assert not list(tmp_path.glob("*.fits"))

    found = mrop_plugin.image(copy, out=tmp_path / "x", skip_damaged=True)
    assert "25.0% of the data are damaged and left out: partition 3" in " ".join(found.warnings)
    assert found.flux_jy == pytest.approx(3.5, rel=0.01)
    flagged = replace(SEEN, flag=SEEN.flag | partitioned.in_partition(3)[:, None])
    rest = partitioned.compress(sets.write(tmp_path / "b.ms", flagged), tmp_path / "b.mrop")
    expected = mrop_plugin.image(rest.path, out=tmp_path / "b")
    assert difference(found.psf, expected.psf) < 1e-5
    assert found.expected_rms_jy == pytest.approx(expected.expected_rms_jy, rel=0.05)
    assert found.reduced_chi2 == pytest.approx(1, abs=0.3)

    again = mrop_plugin.export(copy, out=tmp_path / "again.ms", skip_damaged=True)
    assert again.visibilities == np.count_nonzero(~SEEN.flag[~partitioned.in_partition(3)])
    assert "damaged and left out" in again.warnings[0]


def test_a_sound_archive_is_not_changed_by_skipping(archive, dirty):
    assert np.array_equal(dirty(archive, skip_damaged=True), dirty(archive))


def test_a_projection_cannot_go_on_and_is_not_told_to(ms, tmp_path):
    made = partitioned.compress(ms, tmp_path / "a.mrop", sensing="mrop", measurements=300)
    copy = spoilt(made.path, tmp_path / "x.mrop", "band0/partition2/block0")
    for skip in (False, True):
        with pytest.raises(ArchiveError, match="partition 2 of band 0") as refusal:
            mrop_plugin.image(copy, out=tmp_path / "x", skip_damaged=skip)
        assert "--skip-damaged" not in str(refusal.value)


def test_an_older_archive_goes_on_without_a_damaged_band(tmp_path):
    sound = Path(__file__).with_name("version2") / "stokes-averaged.mrop"
    copy = spoilt(sound, tmp_path / "x.mrop", "band0/partition0/block0")
    found = mrop_plugin.image(copy, out=tmp_path / "x", dirty_only=True, skip_damaged=True)
    expected = mrop_plugin.image(sound, out=tmp_path / "y", dirty_only=True)
    assert not found.bands[0].dirty.any()
    assert difference(found.bands[1].dirty, expected.bands[1].dirty) < 1e-5


NONSENSE = [None, -1, 0, 1, 3, 10**13, 0.3, 1e300, "x", [], [[]], {}, True]


@given(data=st.data(), value=st.sampled_from(NONSENSE))
def test_a_resealed_index_of_nonsense_raises_only_our_errors(data, value, archive):
    def change(meta, _):
        places = [path for path in leaves(meta) if {"partitions", "subtables"} & {*path}]
        *path, last = data.draw(st.sampled_from([p for p in places if len(p) < 9]))
        functools.reduce(operator.getitem, path, meta)[last] = value

    copy = rewrite(archive, archive.with_name("nonsense.mrop"), change, reseal=True)
    try:
        mrop_plugin.info(copy)
        assert mrop_plugin.open_archive(copy).operator().dirty().shape == (32, 32)
    except mrop_plugin.MropError as error:
        assert "nonsense.mrop" in str(error)
