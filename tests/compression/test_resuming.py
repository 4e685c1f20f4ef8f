"""An interrupted `compress` goes on from its whole partitions, and from nothing else."""

import pytest

import mrop_plugin
from mrop_plugin.core import progress
from tests import partitioned, sets
from tests.partitioned import PARTITIONS, SEEN


@pytest.fixture
def ms(tmp_path):
    return sets.write(tmp_path / "a.ms", SEEN)


def interrupted(ms, out, error=KeyboardInterrupt, **options):
    """After two partitions."""

    def listen(label, done, total):
        if label == "Compressing" and 2 * done >= total:
            raise error

    with progress.listening(listen), pytest.raises((error, mrop_plugin.OutputError)) as ended:
        partitioned.compress(ms, out, **options)
    assert not out.exists()
    return str(ended.value)


@pytest.mark.parametrize("options", [{}, {"sensing": "mrop", "bands": 2}], ids=str)
def test_it_reads_only_the_rest_and_writes_the_same_bytes(options, ms, tmp_path):
    interrupted(ms, out := tmp_path / "x.mrop", **options)
    totals = set()
    with progress.listening(lambda label, _, total: label == "Compressing" and totals.add(total)):
        resumed = partitioned.compress(ms, out, resume=True, **options)
    whole = partitioned.compress(ms, tmp_path / "y.mrop", **options)
    assert totals == {PARTITIONS - 2} and resumed.resumed_partitions == whole.partitions // 2
    assert out.read_bytes() == whole.path.read_bytes()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.ms", "x.mrop", "y.mrop"]


def test_other_options_or_changed_data_are_refused_and_nothing_is_lost(ms, tmp_path):
    interrupted(ms, out := tmp_path / "x.mrop")
    with pytest.raises(mrop_plugin.OptionError, match="other options"):
        partitioned.compress(ms, out, resume=True, average=0.4)
    assert len(list(tmp_path.glob(".x.mrop.*.resume/*.zip"))) == 2
    with sets.edit(ms) as table:
        table.putcell("FLAG_ROW", 0, True)
    with pytest.raises(mrop_plugin.OptionError, match="have changed"):
        partitioned.compress(ms, out, resume=True)
    assert partitioned.compress(ms, out).resumed_partitions == 0
    assert not list(tmp_path.glob(".x.mrop*"))


def test_a_partition_that_was_damaged_while_it_waited_is_made_again(ms, tmp_path):
    interrupted(ms, out := tmp_path / "x.mrop")
    first = min(tmp_path.glob(".x.mrop.*.resume/*.zip"))
    content = bytearray(first.read_bytes())
    content[200] ^= 1
    first.write_bytes(content)
    assert partitioned.compress(ms, out, resume=True).resumed_partitions == 1
    assert out.read_bytes() == partitioned.compress(ms, tmp_path / "y.mrop").path.read_bytes()


def test_a_full_disk_says_how_to_go_on(ms, tmp_path):
    said = interrupted(ms, tmp_path / "x.mrop", error=OSError)
    assert "free some space" in said and "--resume goes on" in said
    assert partitioned.compress(ms, tmp_path / "x.mrop", resume=True).resumed_partitions == 2


def test_with_nothing_to_resume_it_says_so(ms, tmp_path):
    made = partitioned.compress(ms, tmp_path / "x.mrop", resume=True)
    assert "nothing to resume" in made.warnings[-1]
    assert not any("resume" in text for text in mrop_plugin.info(made.path).warnings)


def test_two_runs_do_not_share_their_partitions(ms, tmp_path):
    refusals = []

    def listen(label, done, _):
        if (label, done) == ("Compressing", 1):
            with progress.listening(None), pytest.raises(mrop_plugin.OutputError) as refusal:
                partitioned.compress(ms, tmp_path / "x.mrop")
            refusals.append(str(refusal.value))

    with progress.listening(listen):
        assert partitioned.compress(ms, tmp_path / "x.mrop").partitions == PARTITIONS
    assert "Another run is writing" in refusals[0]
