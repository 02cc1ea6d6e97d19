"""What ``auto`` makes of the GPUs that it finds."""

import time
from dataclasses import replace
from types import SimpleNamespace

import pytest
import shapely

import bldgx
from bldgx.inference import choosing, probing
from bldgx.inference.choosing import choose_device
from bldgx.inference.probing import Finding
from bldgx.networks.model_file import load_model
from bldgx.networks.onnx import webgpu
from bldgx.networks.opening import open_model
from tests.inference import gpus
from tests.support import blurred, red_roofs_picture, write_raster

COUNTY = 10**6
AUTO = bldgx.Running()


@pytest.fixture(autouse=True)
def new_machine(monkeypatch, here):
    monkeypatch.setenv("BLDGX_CACHE", str(here / "cache"))
    monkeypatch.setattr(choosing, "_findings", {})
    monkeypatch.setattr(choosing, "may_have_gpu", lambda: False)
    monkeypatch.setattr(choosing.platform, "machine", lambda: "x86_64")
    offer_gpu(monkeypatch)


def offer_gpu(monkeypatch, kind="GPU", maker=0x10DE, version="1"):
    device = SimpleNamespace(
        type=SimpleNamespace(name=kind), vendor_id=maker, device_id=1, metadata={}
    )
    offers = [SimpleNamespace(device=device, ep_metadata={"version": version})]
    monkeypatch.setattr(webgpu, "_offers", lambda: offers)


@pytest.fixture
def probes(monkeypatch):
    """The processor takes 0.1 s for a tile, and each GPU gives its entry in ``answers``."""
    probes = SimpleNamespace(answers={"webgpu": Finding("fp16", 0.01, 2)}, made=[])

    def probe(_, running, __):
        probes.made.append(running.device)
        return probes.answers[running.device]

    monkeypatch.setattr(choosing, "time_processor", lambda *_: Finding("auto", 0.1))
    monkeypatch.setattr(choosing, "probe_gpu", probe)
    return probes


@pytest.fixture
def redness():
    return open_model(gpus.write_redness(), gpus.CARD, AUTO)


@pytest.mark.parametrize(
    ("cuda", "web", "wanted"),
    [
        (Finding("fp16", 0.001, 5), Finding("fp16", 0.01), ("cuda", "fp16", 0.001)),
        (Finding(fault="NaN"), Finding("fp32", 0.01), ("webgpu", "fp32", 0.01)),
        (Finding("fp16", 0.2), Finding("fp16", 0.095), ("cpu", "auto", None)),
        (Finding("fp16", 0.001, COUNTY), Finding(fault="NaN"), ("cpu", "auto", None)),
    ],
)
def test_the_fastest_device_that_agrees_is_taken(probes, monkeypatch, cuda, web, wanted):
    monkeypatch.setattr(choosing, "may_have_gpu", lambda: True)
    probes.answers = {"cuda": cuda, "webgpu": web}
    choice = choose_device(load_model("fast"), AUTO, COUNTY)
    assert (choice.device, choice.running.precision, choice.tile_seconds) == wanted
    assert [note.split()[0] for note in choice.notes] == ["The", "CUDA", "WebGPU"]


def test_a_choice_is_kept_until_the_model_or_the_software_changes(probes, monkeypatch):
    fast = load_model("fast")
    assert choose_device(fast, AUTO, COUNTY).device == "webgpu"
    probes.answers["webgpu"] = Finding("fp16", 9)
    monkeypatch.setattr(choosing, "_findings", {})
    assert choose_device(fast, replace(AUTO, threads=1, batch_size=2), COUNTY).device == "webgpu"
    assert choose_device(load_model("snlrux"), AUTO, COUNTY).device == "cpu"
    offer_gpu(monkeypatch, version="2")
    assert choose_device(fast, AUTO, COUNTY).device == "cpu"


def test_a_process_keeps_its_choice_without_a_cache(probes, monkeypatch, here):
    (here / "cache").touch()
    for _ in range(2):
        assert choose_device(load_model("fast"), AUTO, COUNTY).device == "webgpu"
    assert probes.made == ["webgpu"]


def test_a_small_job_takes_the_processor_before_and_after_a_probe(probes):
    fast = load_model("fast")
    assert (choose_device(fast, AUTO, 100).device, probes.made) == ("cpu", [])
    choose_device(fast, AUTO, COUNTY)
    assert choose_device(fast, AUTO, 100).device == "cpu"
    assert choose_device(fast, replace(AUTO, precision="fp16"), 100).device == "webgpu"


@pytest.mark.parametrize(("kind", "maker"), [("CPU", 0x8086), ("GPU", 0x1414)])
def test_an_emulated_gpu_is_not_even_probed(probes, monkeypatch, kind, maker):
    offer_gpu(monkeypatch, kind, maker)
    assert (choose_device(load_model("fast"), AUTO, COUNTY).device, probes.made) == ("cpu", [])


@pytest.mark.parametrize(
    ("driver", "seconds", "words"), [(gpus.crash, 60, "status 77"), (gpus.hang, 1, "no answer")]
)
def test_a_driver_that_crashes_or_hangs_costs_one_probe(
    monkeypatch, redness, driver, seconds, words
):
    monkeypatch.setattr(probing, "_measure", driver)
    monkeypatch.setattr(probing, "_MOST_SECONDS", seconds)
    began = time.monotonic()
    choice = choose_device(redness, AUTO, COUNTY)
    assert time.monotonic() - began < 60
    assert choice.device == "cpu"
    assert words in choice.notes[-1]
    monkeypatch.setattr(choosing, "_findings", {})
    monkeypatch.setattr(choosing, "probe_gpu", lambda *_: pytest.fail("It was probed again."))
    assert choose_device(redness, AUTO, COUNTY) == choice


@pytest.mark.parametrize("is_hidden", [True, False])
def test_the_probe_runs_webgpu_but_not_on_a_software_driver(monkeypatch, redness, is_hidden):
    for name, value in gpus.software_adapter().items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(choosing, "time_processor", lambda *_: Finding("auto", 100))
    if not is_hidden:
        monkeypatch.setattr(probing, "_NO_SOFTWARE_DRIVERS", {})
    choice = choose_device(redness, AUTO, COUNTY)
    wanted = ("cpu", "auto") if is_hidden else ("webgpu", "fp16")
    assert (choice.device, choice.running.precision) == wanted, choice.notes


def test_a_gpu_that_has_gone_since_its_probe_is_probed_again_by_the_next_run(probes, monkeypatch):
    monkeypatch.setattr(choosing, "_SMALL_JOB_SECONDS", 0)
    probes.answers["webgpu"] = Finding("fp16", 0.01)
    scene = write_raster(
        "red.tif", red_roofs_picture(blurred([shapely.box(9, 9, 60, 50)], (128, 128), 0.4))
    )
    model = {"model": gpus.write_redness(), "model_card": gpus.CARD}
    with pytest.raises(bldgx.BldgxError, match="run this again"):
        bldgx.predict(scene, **model)
    probes.answers["webgpu"] = Finding(fault="It has no driver")
    found = bldgx.predict(scene, **model)
    assert (found.device, found.buildings) == ("cpu", 1)
