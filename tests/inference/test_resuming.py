"""Runs that are killed, starved of disk or aimed at one output."""

import os
import random
import signal
import sqlite3
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import bldgx
from bldgx.inference.block import BlockJob
from bldgx.reading.rasters.raster import UnreadableRaster
from bldgx.reading.scene import Scene
from tests.support import (
    COMMAND,
    fingerprint,
    read_buildings,
    read_raster,
    red_roofs_picture,
    run,
    size_limit,
    smooth_noise,
    write_raster,
)

WORK = Path(".out.gpkg.bldgx")


def heed_ctrl_c():
    """A shell's background job ignores Ctrl-C, and its children would inherit that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def start(scene):
    arguments = ["predict", scene, "-o", "out.gpkg", "--model", "fast", "--threads", "1"]
    return subprocess.Popen(
        [*COMMAND, *arguments],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=None if os.name == "nt" else heed_ctrl_c,
    )


def saved_blocks():
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"file:{WORK}/journal?mode=ro", uri=True)) as db,
    ):
        return db.execute("SELECT count(*) FROM blocks").fetchone()[0]
    return 0


def wait_for_more_blocks(process):
    before = saved_blocks()
    while saved_blocks() <= before:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)


@pytest.mark.skipif(os.name == "nt", reason="needs signals")
def test_a_run_killed_again_and_again_ends_as_an_unbroken_one(town, town_buildings, here):
    chance = random.Random(5)
    for how in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL):
        with start(town) as process:
            wait_for_more_blocks(process)
            time.sleep(chance.uniform(0, 0.05))
            process.send_signal(how)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode != 0
        assert not Path("out.gpkg").exists()
    result = bldgx.predict(town, "out.gpkg", model="fast")
    assert result.resumed > 0.1
    assert fingerprint(read_buildings(result)) == fingerprint(town_buildings)
    assert [path.name for path in here.iterdir()] == ["out.gpkg"]


def test_a_second_run_at_the_same_output_is_refused(town, town_buildings):
    with start(town) as process:
        wait_for_more_blocks(process)
        # On Windows, a virtual environment's python.exe only starts the real one as its child.
        first = psutil.Process(process.pid)
        family = [first, *first.children(recursive=True)]
        for member in family:
            member.suspend()
        try:
            with pytest.raises(bldgx.InputError, match="Another run"):
                bldgx.predict(town, "out.gpkg", model="fast", overwrite=True)
        finally:
            for member in family:
                member.resume()
        process.communicate()
    assert process.returncode == 0
    assert bldgx.evaluate("out.gpkg", town.with_suffix(".gpkg"), instance_f1=True).instances.f1 == 1


@pytest.fixture
def small_disk(here):
    disk = here / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=320k", "tmpfs", disk]
    with suppress(FileNotFoundError):
        if subprocess.run(mount, capture_output=True).returncode == 0:
            yield disk
            subprocess.run(["umount", "-l", disk], check=True)
            return
    pytest.skip("needs the right to mount a small file system")


def assert_fails_then_resumes(town, town_buildings, output, make_room, **options):
    output.write_text("an earlier result")
    done = run("predict", town, "-o", output, "--model", "fast", "--overwrite", **options)
    assert done.returncode == 1
    assert "disk" in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr
    assert output.read_text() == "an earlier result"
    make_room()
    result = bldgx.predict(town, output, model="fast", overwrite=True)
    assert result.resumed > 0
    assert fingerprint(read_buildings(result)) == fingerprint(town_buildings)


def test_a_full_disk(town, town_buildings, small_disk):
    grow = ["mount", "-o", "remount,size=50m", small_disk]
    assert_fails_then_resumes(
        town, town_buildings, small_disk / "out.gpkg", lambda: subprocess.run(grow, check=True)
    )


def test_a_file_size_quota(town, town_buildings):
    assert_fails_then_resumes(
        town, town_buildings, Path("out.gpkg"), lambda: None, **size_limit(200_000)
    )


def predicted(**changes):
    running = bldgx.Running(tile=64, overlap=16, threads=1, block=2)
    arguments = {"model": "fast", "probability": "seen.tif", "running": running, **changes}
    return bldgx.predict("scene.tif", "out.gpkg", **arguments)


@pytest.fixture
def interrupted(red_roofs, monkeypatch):
    """The buildings and probabilities of a whole run, with a broken run's work left on disk."""
    write_raster("scene.tif", red_roofs_picture(smooth_noise(2, (400, 400)) ** 4))
    whole = fingerprint(read_buildings(predicted())), read_raster("seen.tif")
    for name in ("out.gpkg", "seen.tif"):
        Path(name).unlink()
    work = BlockJob.run

    def run_until_halfway(job, block, *rest):
        if block.top > 150:
            raise KeyboardInterrupt
        return work(job, block, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(BlockJob, "run", run_until_halfway)
        predicted()
    red_roofs.tiles.clear()
    return whole


@pytest.mark.parametrize("overwrite", [False, True])
def test_resuming_does_only_the_rest(interrupted, red_roofs, overwrite):
    result = predicted(overwrite=overwrite)
    assert result.resumed == pytest.approx(0.5, abs=0.05)
    assert len(red_roofs.tiles) == 5 * 8
    assert fingerprint(read_buildings(result)) == interrupted[0]
    assert np.array_equal(read_raster("seen.tif"), interrupted[1])


@pytest.mark.parametrize(
    "changes",
    [
        {"restart": True},
        {"model": "accurate"},
        {"outlining": bldgx.Outlining(low=0.4)},
        {"reading": bldgx.Reading(bands=(1, 2, 2))},
        {"running": bldgx.Running(tile=64, overlap=8)},
    ],
)
def test_work_for_other_settings_is_never_reused(interrupted, changes):
    assert predicted(**changes).resumed == 0


def test_work_for_another_scene_is_never_reused(interrupted):
    write_raster("scene.tif", red_roofs_picture(np.zeros((400, 400))))
    assert predicted().buildings == 0


@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_truncated_journal_costs_only_time(interrupted, share):
    journal = WORK / "journal"
    journal.write_bytes(journal.read_bytes()[: int(journal.stat().st_size * share)])
    assert fingerprint(read_buildings(predicted())) == interrupted[0]


@pytest.mark.parametrize("error", [UnreadableRaster("The share is gone."), OSError(5, "I/O error")])
def test_saved_work_survives_a_passing_read_error(interrupted, monkeypatch, error):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(Scene, "read", fail)
        predicted()
    Path("scene.tif").rename("away.tif")
    with pytest.raises(bldgx.InputError, match="does not exist"):
        predicted()
    Path("away.tif").rename("scene.tif")
    result = predicted()
    assert result.resumed == pytest.approx(0.5, abs=0.05)
    assert fingerprint(read_buildings(result)) == interrupted[0]
