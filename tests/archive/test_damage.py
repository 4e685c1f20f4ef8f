"""A damaged archive is called so, and never read as something else."""

import functools
import io
import json
import operator
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrop_plugin
from mrop_plugin import ArchiveError
from mrop_plugin.archive.container import checksum
from mrop_plugin.archive.contents import read_contents
from tests import partitioned, sets


@pytest.fixture(scope="module")
def copy(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "copy.mrop"


def rewrite(source, target, change, reseal=False):
    """`change` edits the metadata and the entries' bytes; the ZIP's own CRCs are made to fit."""
    with zipfile.ZipFile(source) as container:
        entries = {name: container.read(name) for name in container.namelist()}
    meta = json.loads(entries["meta.json"])
    change(meta, entries)
    if reseal:
        meta["checksum"] = checksum(meta)
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED) as container:
        for name, content in {**entries, "meta.json": json.dumps(meta)}.items():
            container.writestr(name, content)
    return target


@given(share=st.floats(0, 1, exclude_max=True))
def test_a_cut_archive_is_called_so(share, small_archive, copy):
    content = small_archive.read_bytes()
    copy.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ArchiveError, match="cut short"):
        mrop_plugin.info(copy)


@given(changes=st.lists(st.tuples(st.integers(-400, 20_000), st.integers(1, 255)), min_size=1))
def test_changed_bytes_are_caught_or_harmless(changes, small_archive, copy):
    content = bytearray(small_archive.read_bytes())
    for place, bits in changes:
        content[place % len(content)] ^= bits
    copy.write_bytes(content)
    try:
        found = mrop_plugin.open_archive(copy).operator().measurements
    except ArchiveError as error:
        assert "damaged" in str(error)
    else:
        whole = mrop_plugin.open_archive(small_archive).operator().measurements
        assert np.array_equal(found, whole)
        assert mrop_plugin.info(copy).bands == mrop_plugin.info(small_archive).bands


def leaves(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from leaves(value[key], (*path, key))
    if path:
        yield path


@given(
    data=st.data(), value=st.sampled_from([None, -1, 0, 3, 10**13, 0.3, 1e300, "x", [], {}, True])
)
def test_resealed_nonsense_opens_or_raises_only_our_errors(data, value, small_archive, copy):
    def change(meta, _):
        *path, last = data.draw(
            st.sampled_from([p for p in leaves(meta) if not {"positions", "subtables"} & {*p}])
        )
        for key in path:
            meta = meta[key]
        meta[last] = value

    rewrite(small_archive, copy, change, reseal=True)
    try:
        found = mrop_plugin.open_archive(copy).operator().dirty()
    except mrop_plugin.MropError as error:
        assert "copy.mrop" in str(error)
    else:
        # The step is the measurements' unit, and so is data as they are.
        steps = [read_contents(own).metadata.bands[0].step for own in (copy, small_archive)]
        whole = mrop_plugin.open_archive(small_archive).operator().dirty()
        assert sets.difference(found * (steps[1] / steps[0]), whole) < 1e-6


ABSURD = [
    ("geometry.size", 10**400),
    ("geometry.cell", 1e-300),
    ("weighting.robust", -1e300),
    ("observation.centre.frame", ""),
    ("observation.centre.dec", 3.0),
    ("observation.windows.0", []),
    ("origin.paths", []),
    ("origin.data_bytes", 10**400),
    ("bands.0.low", 1e300),
    ("bands.0.visibilities", -1),
    ("bands.0.noise", 1e300),
    ("bands.0.noise", 1e25),
    ("bands.0.image_noise", -1.0),
    ("bands.0.noise_factor", 0),
    ("bands.0.weight", 0),
]


@pytest.mark.parametrize(("key", "value"), ABSURD, ids=[key for key, _ in ABSURD])
def test_a_resealed_archive_with_an_absurd_value_gets_a_message(key, value, small_archive, copy):
    def change(meta, _):
        *path, last = (int(own) if own.isdigit() else own for own in key.split("."))
        functools.reduce(operator.getitem, path, meta)[last] = value

    rewrite(small_archive, copy, change, reseal=True)
    with pytest.raises(mrop_plugin.MropError, match=r"copy\.mrop.*(out of range|absurd)"):
        mrop_plugin.image(copy, out=copy.with_name("x"))


def huge_header(meta, entries):
    header = io.BytesIO()
    described = {"descr": "|u1", "fortran_order": False, "shape": (10**11,)}
    np.lib.format.write_array_header_1_0(header, described)
    entries["band0/rounded.npy"] = header.getvalue() + entries["band0/rounded.npy"][128:]


def zeroed(meta, entries):
    entries["band0/rounded.npy"] = entries["band0/rounded.npy"][:-8] + bytes(8)


ALTERATIONS = {
    "a value": zeroed,
    "a setting": lambda meta, _: meta.update(seed=1),
    "a missing entry": lambda _, entries: entries.pop("band0/partition0/block0.npy"),
    "an added entry": lambda _, entries: entries.update({"other.npy": b""}),
    "a huge header": huge_header,
    "an inflating entry": lambda _, entries: entries.update(
        {"band0/partition0/block0.npy": bytes(50_000_000)}
    ),
}


@pytest.mark.parametrize("alteration", ALTERATIONS)
def test_an_altered_archive_is_called_so_without_allocating_for_it(alteration, small_archive, copy):
    rewrite(small_archive, copy, ALTERATIONS[alteration])
    mrop_plugin.info(small_archive)
    tracemalloc.start()
    with pytest.raises(ArchiveError, match="altered"):
        mrop_plugin.info(copy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6


def test_repacking_alone_does_no_harm(small_archive, copy):
    rewrite(small_archive, copy, lambda *_: None)
    assert mrop_plugin.info(copy).bands == mrop_plugin.info(small_archive).bands


def test_a_later_key_may_be_absent_or_unknown(small_archive, copy):
    def change(meta, _):
        del meta["origin"]["clip"], meta["bands"][0]["outliers"]
        meta["observation"]["weather"] = "fine"

    found = mrop_plugin.info(rewrite(small_archive, copy, change, reseal=True))
    assert (found.clip, found.outliers) == (None, 0)


@pytest.mark.parametrize("key", ["low", "noise", "settings"])
def test_a_key_of_the_first_format_may_not_be_absent(key, small_archive, copy):
    rewrite(small_archive, copy, lambda meta, _: meta["bands"][0].pop(key), reseal=True)
    with pytest.raises(ArchiveError, match="damaged"):
        mrop_plugin.info(copy)


def test_the_check_finds_zeros_that_an_older_archive_took_for_data(observed, tmp_path, copy):
    def as_first_released(meta, _):
        for key in ("zeros", "zero_uvw", "placeholders_kept", "clip"):
            del meta["origin"][key]

    dead = (observed.antenna1 == 0)[:, None]
    faint, zero = (
        sets.write(
            tmp_path / f"{value}.ms",
            sets.replace(observed, data=np.where(dead, value, observed.data)),
        )
        for value in (1e-20, 0)
    )
    archive = mrop_plugin.compress(faint, out=tmp_path / "x.mrop", **sets.IMAGE).path
    rewrite(archive, copy, as_first_released, reseal=True)
    said = " ".join(mrop_plugin.image(copy, out=tmp_path / "x", against=zero).warnings)
    assert f"took {np.sum(dead & ~observed.flag)} samples" in said and "not the same" not in said


def test_a_newer_format_asks_for_an_upgrade(small_archive, copy):
    rewrite(small_archive, copy, lambda meta, _: meta.update(format_version=4))
    with pytest.raises(ArchiveError, match=r"version 4, newer .* upgrade"):
        mrop_plugin.info(copy)


def test_the_probe_catches_another_operator(small_archive, copy):
    rewrite(small_archive, copy, lambda meta, _: meta.update(seed=1), reseal=True)
    with pytest.raises(ArchiveError, match="not the one that wrote"):
        mrop_plugin.open_archive(copy).operator()


def test_the_same_command_writes_the_same_bytes(small_set, small_archive, tmp_path):
    again = mrop_plugin.compress(small_set, out=tmp_path / "x.mrop", sensing="mrop", **sets.IMAGE)
    assert again.path.read_bytes() == small_archive.read_bytes()


@pytest.fixture(scope="module")
def in_partitions(tmp_path_factory):
    ms = sets.write(tmp_path_factory.mktemp("index") / "a.ms", partitioned.SEEN)
    return partitioned.compress(ms, ms.with_suffix(".mrop")).path


ODD = [None, True, 0, 1, -1, 7, 2**31, 2**62, -1e300, 1e300, 0.5, "", "x", [], [0], [[1, 1]], {}]


@given(data=st.data(), value=st.sampled_from(ODD))
def test_an_edited_index_of_partitions_and_subtables_is_used_or_refused(
    data, value, in_partitions, copy
):
    def change(meta, _):
        *path, last = data.draw(st.sampled_from(list(leaves(meta))))
        functools.reduce(operator.getitem, path, meta)[last] = value

    rewrite(in_partitions, copy, change, reseal=True)
    try:
        assert np.isfinite(mrop_plugin.open_archive(copy).operator(threads=1).dirty()).all()
        assert mrop_plugin.export(copy, out=copy.with_name("again.ms"), overwrite=True).rows
    except mrop_plugin.MropError as error:
        assert "copy.mrop" in str(error)
