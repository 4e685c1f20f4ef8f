from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mrop_plugin
from mrop_plugin import DataError, OptionError
from mrop_plugin.io.ms import selection
from mrop_plugin.io.ms.selection import Window
from tests import sets
from tests.sets import IMAGE, difference

FREQUENCIES = 1e9 + 1e6 * np.arange(40)
WINDOWS = [Window(n, f"BB_{n}", FREQUENCIES + 1e8 * n, np.full(40, 1e6)) for n in range(3)]
RANGES = st.lists(st.tuples(st.integers(0, 39), st.integers(0, 39)).map(sorted), min_size=1)


@given(st.text("0123456789~:;,*^<>=.&%{}/( -+eEkmMGHzlambd'é²", max_size=16) | st.text(max_size=8))
def test_any_text_is_parsed_or_refused_by_name(text):
    for option, use in {
        "--spw": lambda: selection.choose_channels(selection.parse_spw(text), WINDOWS[0]),
        "--scan": lambda: selection.parse_scans(text),
        "--uvrange": lambda: selection.parse_uvrange(text),
        "--field": lambda: selection.choose_fields(text, {0: "a", 1: "1e"}),
    }.items():
        try:
            use()
        except OptionError as error:
            assert option in str(error)


@given(RANGES, st.integers(1, 5))
def test_channel_ranges_are_inclusive_and_add_up(ranges, step):
    terms = selection.parse_spw("2: " + " ; ".join(f"{a}~{b}^{step}" for a, b in ranges))
    expected = sorted({channel for a, b in ranges for channel in range(a, b + 1, step)})
    assert selection.choose_channels(terms, WINDOWS[2]).tolist() == expected
    assert selection.choose_channels(terms, WINDOWS[1]).size == 0


@given(RANGES)
def test_scan_lists_match_what_they_spell(ranges):
    terms = selection.parse_scans(",".join(f"{a}~{b}" if a < b else str(a) for a, b in ranges))
    found = {scan for scan in range(41) if any(term.matches(scan) for term in terms)}
    assert found == {scan for a, b in ranges for scan in range(a, b + 1)}


@pytest.mark.parametrize(
    ("text", "numbers"),
    [("3C286", [0, 3]), ("1", [1]), ("1331", [2]), ("3C*", [0, 3]), ("a,b", [1]), ("0,9", [])],
)
def test_fields_are_found_by_name_or_number(text, numbers):
    assert selection.choose_fields(text, {0: "3C286", 1: "a,b", 2: "1331", 3: "3C286"}) == numbers


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("0:1003.3MHz", [[3], [], []]),
        ("1103.6~1103.9MHz", [[], [4], []]),
        (":^16", [[0, 16, 32]] * 3),
        ("1.09~1.101GHz:5~6", [[], [5, 6], []]),
        ("1.01~1.11GHz:1038~1101MHz", [[38, 39], [0, 1], []]),
        ("0:1000~1020MHz^4.4MHz", [[0, 4, 9, 13, 18], [], []]),
        ("BB_{0,2}:7", [[7], [], [7]]),
        ("/B+_[12]/:7", [[], [7], [7]]),
        (">0 & <2:7", [[], [7], []]),
    ],
)
def test_casas_other_spellings_are_taken(text, chosen):
    terms = selection.parse_spw(text)
    assert [selection.choose_channels(terms, window).tolist() for window in WINDOWS] == chosen


@pytest.mark.parametrize(
    ("option", "text", "item"),
    [
        ("spw", "0,9~9.1GHz", "9~9.1GHz"),
        ("spw", "0,*:100~200", "100~200"),
        ("spw", "0:0;2~3GHz", "2~3GHz"),
        ("spw", "0,5~6GHz:0", "5~6GHz"),
        ("scan", "1,9", "9"),
        ("uvrange", "0~1km,90~99km", "90~99km"),
        ("uvrange", ">1Mlambda,<1km", ">1Mlambda"),
    ],
)
def test_an_item_that_matches_nothing_is_refused(option, text, item, small_set, tmp_path):
    with pytest.raises(DataError, match=f"--{option} .*{item}.* selects nothing"):
        mrop_plugin.compress(small_set, out=tmp_path / "x.mrop", **IMAGE, **{option: text})


@pytest.fixture(scope="module")
def two_windows(observed, tmp_path_factory):
    path = tmp_path_factory.mktemp("two") / "two.ms"
    return sets.write(path, observed.channels([2, 1, 0]), observed.channels([3]))


def metres(seen):
    return np.hypot(*seen.uvw[:, :2].T)[:, None]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"spw": 1}, lambda s: np.arange(4) == 3),
        ({"spw": "0:0~1"}, lambda s: np.isin(np.arange(4), (1, 2))),
        ({"spw": "0:0;2,1"}, lambda s: np.arange(4) != 1),
        ({"spw": "*:0"}, lambda s: np.arange(4) >= 2),
        ({"spw": "1.405~1.42GHz"}, lambda s: np.isin(np.arange(4), (1, 2))),
        ({"scan": "1,3"}, lambda s: ((s.time - 5e9) // 10000 != 1)[:, None]),
        ({"scan": ">1"}, lambda s: (s.time >= 5e9 + 10000)[:, None]),
        ({"uvrange": "100~250"}, lambda s: (metres(s) >= 100) & (metres(s) <= 250)),
        ({"uvrange": "200m:25%"}, lambda s: (metres(s) >= 150) & (metres(s) <= 250)),
        ({"uvrange": "<0.2km"}, lambda s: metres(s) <= 200),
        ({"uvrange": ">0.9klambda"}, lambda s: metres(s) * s.frequencies / sets.C >= 900),
        ({"field": "target", "data_column": "data"}, lambda s: np.True_),
    ],
)
def test_a_selection_images_just_its_samples(options, kept, observed, two_windows, dirty):
    expected = replace(observed, flag=observed.flag | ~kept(observed)).dirty()
    assert difference(dirty(two_windows, weighting="natural", **IMAGE, **options), expected) < 1e-4


def test_several_fields_are_listed_until_one_is_chosen(observed, tmp_path, dirty):
    ms, second = sets.write(tmp_path / "a.ms", observed), observed.time > np.median(observed.time)
    with sets.edit(ms, "FIELD") as fields, sets.edit(ms) as main:
        fields.addrows(1)
        fields.putcell("NAME", 1, "other")
        fields.putcell("PHASE_DIR", 1, np.array([[2.0, 0.1]]))
        main.putcol("FIELD_ID", second.astype(int))
    with pytest.raises(DataError, match=r"2 fields \(0 target, 1 other\).*--field"):
        dirty(ms, **IMAGE)
    with pytest.raises(DataError, match=r"Field 1 other .* not one mosaic"):
        dirty(ms, field="0,1", **IMAGE)
    for field in (1, "other"):
        found = dirty(ms, field=field, weighting="natural", **IMAGE)
        assert difference(found, observed.rows(second).dirty()) < 1e-4


def test_files_with_different_centres_are_listed(observed, small_set, tmp_path):
    other = sets.write(tmp_path / "other.ms", observed, centre=(1.2, 0.7001))
    with pytest.raises(DataError, match=r"small.ms .* \+40.107.*other.ms .* \+40.112"):
        mrop_plugin.compress([small_set, other], out=tmp_path / "x.mrop")
