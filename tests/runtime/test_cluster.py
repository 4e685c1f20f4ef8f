"""A real cluster of worker processes gives what one machine does."""

import os
import signal

import pytest

import mrop_plugin
from mrop_plugin.core import progress
from tests import sets
from tests.calibration.drifting import drifting
from tests.imaging import wide
from tests.polarisation import polarised
from tests.sets import IMAGE, difference

distributed = pytest.importorskip("distributed")

SMALL_BLOCKS = {"memory": "2MB", **IMAGE}


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def ms(tmp_path_factory):
    seen = sets.observe(antennas=10, times=100, channels=8, interval=100)
    return sets.write(tmp_path_factory.mktemp("cluster") / "a.ms", seen)


def killing_a_worker(client, label, done):
    """Within the block, one of the cluster's own workers is killed at that step."""
    client.wait_for_workers(2)
    victims = list(client.run(os.getpid).values())[:1]

    def listen(*step):
        if step[:2] == (label, done) and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    return progress.listening(listen), victims


@pytest.mark.parametrize(
    ("sensing", "bands"), [("mrop", 1), ("dirty", 1), ("classical", 1), ("classical", 2)]
)
def test_cluster_gives_the_local_result(sensing, bands, cluster, ms, tmp_path, monkeypatch):
    # Relative paths, which mean something else to the workers.
    monkeypatch.chdir(tmp_path)
    options = {"sensing": sensing, "bands": bands, **SMALL_BLOCKS}
    local = mrop_plugin.image(ms, out="local", **options)
    with distributed.get_task_stream(cluster) as stream:
        remote = mrop_plugin.image(
            os.path.relpath(ms), out="remote", scheduler=cluster.scheduler.address, **options
        )
    assert len({task["worker"] for task in stream.data}) == 2
    assert difference(remote.dirty, local.dirty) < 1e-5
    assert difference(remote.image, local.image) < 1e-3


def test_a_joint_problem_of_two_archives_gives_the_local_result(cluster, tmp_path):
    archives = []
    for seed, sensing in enumerate(["averaged", "classical"]):
        ms = sets.write(tmp_path / f"{seed}.ms", wide.observe(seed=seed, times=12))
        options = {"sensing": sensing, "bands": 2, "memory": "2MB", **wide.IMAGE}
        archives.append(mrop_plugin.compress(ms, out=ms.with_suffix(".mrop"), **options).path)
    local = mrop_plugin.image(archives, out=tmp_path / "local", terms=3)
    with distributed.get_task_stream(cluster) as stream:
        address = cluster.scheduler.address
        remote = mrop_plugin.image(archives, out=tmp_path / "remote", terms=3, scheduler=address)
    assert len(stream.data) > 2 * 4 * remote.cycles
    assert difference(remote.bands[1].image, local.bands[1].image) < 1e-3


@pytest.mark.parametrize("sensing", ["averaged", "mrop"])
def test_selfcal_gives_the_local_result(sensing, cluster, tmp_path):
    ms = sets.write(tmp_path / "a.ms", drifting().observed())
    options = {"sensing": sensing, "max_interval": 240, "memory": "1MB", **IMAGE}
    archive = mrop_plugin.compress(ms, out=tmp_path / "a.mrop", **options).path
    local = mrop_plugin.selfcal(archive, out=tmp_path / "local")
    with distributed.get_task_stream(cluster) as stream:
        address = cluster.scheduler.address
        remote = mrop_plugin.selfcal(archive, out=tmp_path / "remote", scheduler=address)
    assert remote.calibrated and len(stream.data) > 10 * len(remote.rounds)
    assert difference(remote.image, local.image) < 1e-3


@pytest.mark.parametrize("bands", [1, 2])
def test_all_stokes_planes_give_the_local_result(bands, cluster, tmp_path):
    ms = polarised.observe(times=32).uneven().write(tmp_path / "a.ms")
    options = {"stokes": "IQUV", "sensing": "averaged", "bands": bands, **SMALL_BLOCKS}
    local = mrop_plugin.image(ms, out=tmp_path / "local", **options)
    address = cluster.scheduler.address
    remote = mrop_plugin.image(ms, out=tmp_path / "remote", scheduler=address, **options)
    for plane, own in local.planes.items():
        assert difference(remote.planes[plane].image, own.image) < 2e-3


def test_a_killed_worker_changes_nothing(cluster, ms, tmp_path):
    address, options = cluster.scheduler.address, {"sensing": "mrop", "quantise": 0, **SMALL_BLOCKS}
    local = mrop_plugin.compress(ms, out=tmp_path / "local.mrop", **options).path
    listening, spared = killing_a_worker(cluster, "Compressing", 1)
    with listening:
        remote = mrop_plugin.compress(
            ms, out=tmp_path / "remote.mrop", scheduler=address, **options
        )
    assert not spared
    assert difference(sets.measurements(remote.path), sets.measurements(local)) < 1e-6

    listening, spared = killing_a_worker(cluster, "uSARA cycles", 2)
    with listening:
        found = mrop_plugin.image(local, out=tmp_path / "remote", scheduler=address)
    assert not spared
    assert difference(found.image, mrop_plugin.image(local, out=tmp_path / "local").image) < 1e-3


def test_a_workers_refusal_keeps_its_message(cluster, observed, tmp_path):
    stray = sets.write(tmp_path / "a.ms", sets.replace(observed, antenna2=observed.antenna2 + 1))
    with pytest.raises(mrop_plugin.DataError, match="ANTENNA table"):
        mrop_plugin.compress(stray, out=tmp_path / "x.mrop", scheduler=cluster.scheduler.address)
