"""Real worker processes on loopback."""

import os
import socket
from pathlib import Path

import psutil
import pytest

import bldgx
from bldgx.inference.saved_run import Journal
from tests.support import cut_into_sheets, fingerprint, read_buildings, read_raster, run_json

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def on_cluster(client, scene, **running):
    settings = bldgx.Running(scheduler=client.scheduler.address, **running)
    return bldgx.predict(scene, "out.gpkg", model="fast", running=settings)


def test_one_scene_its_sheets_and_two_workers_agree(client, town, town_buildings):
    cut_into_sheets(read_raster(town), "sheets", 1000)
    local = bldgx.predict("sheets", model="fast")
    assert fingerprint(read_buildings(local)) == fingerprint(town_buildings)
    assert fingerprint(read_buildings(on_cluster(client, "sheets"))) == fingerprint(town_buildings)


def test_the_workers_follow_a_guide(client, suburb, suburb_result):
    dots = read_buildings(suburb_result).representative_point()
    local, remote = (
        bldgx.find_buildings(suburb, model="fast", guide=dots, running=bldgx.Running(scheduler=at))
        for at in (None, client.scheduler.address)
    )
    assert fingerprint(remote) == fingerprint(local)
    assert sorted(remote.guide_id.astype(int)) == list(range(len(dots)))


def test_a_killed_worker_loses_no_building_and_doubles_none(
    client, town, town_buildings, monkeypatch
):
    victims, save = list(client.run(os.getpid).values())[:1], Journal.save

    def save_and_kill(journal, result):
        save(journal, result)
        while victims:
            psutil.Process(victims.pop()).kill()

    monkeypatch.setattr(Journal, "save", save_and_kill)
    result = on_cluster(client, town, block=1)
    assert not victims
    assert fingerprint(read_buildings(result)) == fingerprint(town_buildings)


def test_a_path_that_workers_cannot_read(client, suburb, monkeypatch):
    from bldgx.inference.cluster import ClusterRunner

    copy, check = Path("copy.tif"), ClusterRunner._check_workers
    copy.write_bytes(suburb.read_bytes())
    # Gone once the client has read its header, as if only the client had it mounted.
    monkeypatch.setattr(
        ClusterRunner, "_check_workers", lambda *given: copy.unlink() or check(*given)
    )
    with pytest.raises(bldgx.InputError, match=r"worker .* cannot read .*copy\.tif"):
        on_cluster(client, copy)


def test_scheduler_local(suburb, suburb_result):
    said = run_json("predict", suburb, "--model", "fast", "--scheduler", "local", "--threads", 1)
    assert said["buildings"] == suburb_result.buildings


def test_an_unreachable_scheduler(suburb, here):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        running = bldgx.Running(scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")
        with pytest.raises(bldgx.InputError, match="No Dask scheduler"):
            bldgx.predict(suburb, model="fast", running=running)
    assert not list(here.iterdir())
