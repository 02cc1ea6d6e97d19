"""Precisions, devices and the cache of compiled graphs."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch

import bldgx
from bldgx.inference.torch_engine import TorchEngine
from bldgx.networks.architectures.snlrux import SelectiveNonLocal
from bldgx.networks.build import Normalised
from bldgx.networks.devices import arithmetic, choose_device
from bldgx.networks.onnx import runtime, webgpu
from tests.support import overlap, read_buildings, read_raster, write_raster

SHIPPED = [model.name for model in bldgx.models().models]


def has_usable_mps():
    """A virtual Mac reports MPS, but cannot allocate on it."""
    try:
        return torch.backends.mps.is_available() and bool(torch.ones(2**22, device="mps").sum())
    except RuntimeError:
        return False


GPUS = [
    pytest.param(
        "cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
    ),
    pytest.param("mps", marks=pytest.mark.skipif(not has_usable_mps(), reason="needs MPS")),
    pytest.param("webgpu", marks=pytest.mark.skipif(not webgpu.gpus(), reason="needs a GPU")),
]


@pytest.fixture
def crop(suburb_pixels):
    return write_raster("crop.tif", suburb_pixels[:, :256, :256])


def predicted(scene, model="fast", **running):
    settings = bldgx.Running(**{"tile": 256, "device": "cpu", **running})
    return bldgx.predict(
        scene, "out.gpkg", model=model, probability="seen.tif", overwrite=True, running=settings
    )


@pytest.mark.parametrize("model", SHIPPED)
def test_int8_is_the_default_and_agrees_with_fp32(suburb_pixels, model):
    crop = write_raster("crop.tif", suburb_pixels[:, :384, :384])
    reference = read_buildings(predicted(crop, model, precision="fp32", tile=384))
    result = predicted(crop, model, tile=384)
    assert (result.precision, result.warnings) == ("int8", [])
    assert len(reference) >= 6
    assert overlap(reference, read_buildings(result)) > 0.95


def test_the_weights_for_processors_without_vnni_fit_seven_bits_and_agree_with_fp32(
    crop, monkeypatch
):
    predicted(crop, "accurate", precision="fp32")
    exact, graphs = read_raster("seen.tif").astype(int), []
    monkeypatch.setattr("bldgx.inference.onnx_engine.int8_weight_levels", lambda: 63)
    monkeypatch.setattr(
        runtime, "open_session", lambda *a, run=runtime.open_session: graphs.append(a[0]) or run(*a)
    )
    predicted(crop, "accurate")
    tensors = map(onnx.numpy_helper.to_array, onnx.load_from_string(graphs[0]).graph.initializer)
    assert max(np.abs(t).max() for t in tensors if t.dtype == "int8") == 63
    assert 0 < np.abs(read_raster("seen.tif") - exact).mean() < 3


def test_hcrb_msan_gives_the_same_result_without_vnni(crop, monkeypatch):
    predicted(crop, "hcrb-msan", precision="fp32")
    exact, seen = read_raster("seen.tif").astype(int), []
    for levels in (63, 127):
        monkeypatch.setattr("bldgx.inference.onnx_engine.int8_weight_levels", lambda n=levels: n)
        predicted(crop, "hcrb-msan")
        seen.append(read_raster("seen.tif"))
    assert np.array_equal(*seen)
    assert 0 < np.abs(seen[0] - exact).mean() < 3


def test_tta_gives_the_same_answer_for_a_turned_scene(suburb_pixels):
    seen = []
    for turns in (0, 1):
        predicted(
            write_raster("a.tif", np.rot90(suburb_pixels[:, :256, :256], turns, (1, 2))), tta=True
        )
        seen.append(np.rot90(read_raster("seen.tif"), -turns, (1, 2)))
    assert seen[0].max() > 200
    assert np.array_equal(*seen)


LIGHT = """
import sys
for name in ("torch", "matplotlib", "huggingface_hub", "geopandas"):
    sys.modules[name] = None
import bldgx
for model in bldgx.models().models:
    running = bldgx.Running(tile=128)
    found = bldgx.predict(sys.argv[1], model=model.name, running=running, overwrite=True)
    print(found.precision, found.buildings > 0)
bldgx.evaluate(found.output, found.output)
bldgx.export("fast", "fast.onnx")
bldgx.train(sys.argv[1], "tuned.safetensors", labels=found.output, start="fast", minutes=0)
bldgx.train("data", "m.safetensors")
"""


def test_every_model_predicts_without_torch_from_an_empty_cache(suburb_pixels, here):
    scene = write_raster("crop.tif", suburb_pixels[:, :256, :256])
    empty = {**os.environ, "BLDGX_CACHE": str(here / "cache")}
    done = subprocess.run(
        [sys.executable, "-c", LIGHT, scene], env=empty, capture_output=True, text=True
    )
    assert done.stdout.splitlines() == ["int8 True"] * len(SHIPPED), done.stderr
    assert Path("tuned.safetensors").exists(), done.stderr
    assert "pip install torch" in done.stderr.splitlines()[-1]


def test_a_full_cache_keeps_the_graph_in_use(crop, monkeypatch, here):
    monkeypatch.setitem(os.environ, "BLDGX_CACHE", str(here / "cache"))
    predicted(crop)
    (oldest,) = Path("cache").iterdir()
    os.utime(oldest, (0, 0))
    for index in range(30):
        unused = Path("cache", f"{index}.graph")
        unused.touch()
        os.utime(unused, (1, 1))
    predicted(crop)
    predicted(crop, precision="fp32")
    assert oldest.exists()
    assert len(list(Path("cache").iterdir())) < 30


def test_a_damaged_or_unwritable_cache_does_no_harm(crop, monkeypatch, here):
    monkeypatch.setitem(os.environ, "BLDGX_CACHE", str(here / "cache"))
    predicted(crop)
    expected, (entry,) = read_raster("seen.tif"), Path("cache").iterdir()
    entry.write_bytes(entry.read_bytes()[:-5000] + bytes(4999) + b"8")
    for folder in ("cache", "crop.tif/not-a-folder"):
        monkeypatch.setitem(os.environ, "BLDGX_CACHE", str(here / folder))
        predicted(crop)
        assert np.array_equal(read_raster("seen.tif"), expected)


class Cramped(torch.nn.Module):
    def __init__(self, room):
        super().__init__()
        self.room, self.batches = room, []

    def forward(self, pixels):
        self.batches.append(len(pixels))
        if len(pixels) > self.room:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return pixels.permute(0, 3, 1, 2)[:, :2].float() - 5


def test_the_batch_is_halved_when_memory_runs_out():
    tiles = [np.full((8, 8, 4), value, "uint8") for value in range(11)]
    network = Cramped(room=3)
    engine = TorchEngine(network, torch.device("cpu"), torch.float32, batch_size=8)
    expected = (torch.arange(-5.0, 6).sigmoid() * 255).round().tolist()
    assert [result[0, 0, 0] for result in engine(tiles)] == expected
    assert network.batches == [8, 4, 2, 2, 2, 2, 2, 1]
    with pytest.raises(bldgx.BldgxError, match="`tile`"):
        TorchEngine(Cramped(room=0), torch.device("cpu"), torch.float32, batch_size=4)(tiles)


def test_threads_that_share_the_engine_s_buffers_each_get_their_own_results():
    engine = TorchEngine(Cramped(room=3), torch.device("cpu"), torch.float32, batch_size=3)
    batches = [[np.full((64, 64, 4), value % 11, "uint8")] * (1 + value % 5) for value in range(60)]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(engine, batches))
    for batch, result in zip(batches, results, strict=True):
        expected = round(255 / (1 + np.exp(5.0 - batch[0][0, 0, 0])))
        assert np.array_equal(result, np.full((len(batch), 2, 64, 64), expected))


def test_a_batch_that_overflows_in_fp16_is_run_again_in_fp32():
    class Steep(torch.nn.Module):
        def forward(self, pixels):
            large = torch.nn.functional.linear(pixels.float(), torch.full((2, 4), 1000.0))
            return (large - large).permute(0, 3, 1, 2)

    engine = TorchEngine(Steep(), torch.device("cpu"), torch.float16, batch_size=1)
    assert np.unique(engine([np.full((8, 8, 4), 255, "uint8")])).tolist() == [128]


@pytest.mark.parametrize(
    ("cuda", "mps", "chosen"), [(True, True, "cuda"), (False, True, "cpu"), (False, False, "cpu")]
)
def test_training_on_auto_takes_cuda_or_the_processor(monkeypatch, cuda, mps, chosen):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    assert choose_device("auto").type == chosen


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("model", SHIPPED)
def test_a_gpu_in_half_precision_agrees_with_the_processor(suburb, device, model):
    reference = read_buildings(predicted(suburb, model, precision="fp32"))
    result = predicted(suburb, model, device=device, batch_size=4)
    assert (result.device, result.precision) == (device, "fp16")
    assert overlap(reference, read_buildings(result)) > 0.98


def test_snlrux_computes_its_salience_in_fp32_under_mixed_precision():
    block, kinds = SelectiveNonLocal(8, 4).eval(), []
    block.descriptor.register_forward_hook(lambda _, __, output: kinds.append(output.dtype))
    with arithmetic(torch.device("cpu"), torch.bfloat16):
        result = block(torch.rand(1, 8, 8, 8).bfloat16())
    assert (kinds, result.dtype) == ([torch.float32], torch.bfloat16)


def test_a_tile_too_large_for_the_memory_is_refused_before_the_work(crop, monkeypatch, here):
    monkeypatch.setattr("bldgx.inference.plan.free_memory", lambda: 4 * 10**9)
    with pytest.raises(bldgx.InputError, match=r"`tile=2048` needs .* 4\.0 GB are free"):
        predicted(crop, "accurate", tile=2048)
    assert [path.name for path in here.iterdir()] == ["crop.tif"]


def test_fp16_is_refused_where_auto_finds_no_gpu(crop, monkeypatch):
    monkeypatch.setattr("bldgx.inference.choosing._gpus", lambda *_: {})
    with pytest.raises(bldgx.InputError, match='"fp16"` needs a GPU'):
        predicted(crop, device="auto", precision="fp16")


@pytest.mark.filterwarnings("ignore:.*CUDA is not available")
def test_fp32_on_cuda_is_not_tf32():
    settings = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    before = [backend.fp32_precision for backend in settings]
    with arithmetic(torch.device("cuda"), torch.float32):
        assert [backend.fp32_precision for backend in settings] == ["ieee", "ieee"]
    assert [backend.fp32_precision for backend in settings] == before


@pytest.mark.parametrize(
    "words",
    [
        "DefaultCPUAllocator: not enough memory: you tried to allocate 1024 bytes.",
        "FIND was unable to find an engine to execute this computation",
        "Unable to find a valid cuDNN algorithm to run convolution",
        "cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED",
        "Invalid buffer size: 9.00 GB",
        "bad allocation",
    ],
)
def test_each_wording_of_a_lack_of_memory_lowers_the_batch(crop, monkeypatch, words):
    def one_tile_only(_, pixels):
        if len(pixels) > 1:
            raise RuntimeError(words)
        return torch.full((1, 2, 64, 64), 9.0)

    monkeypatch.setattr(Normalised, "forward", one_tile_only)
    result = predicted(crop, precision="bf16", batch_size=4, tile=64, overlap=0, block=2, threads=1)
    assert result.warnings == ["Memory ran out, so the batch size was lowered to 1."]
    assert read_raster("seen.tif").min() == 255


def test_a_network_that_gives_nan_in_fp32_too_gives_no_result(crop, monkeypatch):
    monkeypatch.setattr(Normalised, "forward", lambda *_: torch.full((1, 2, 256, 256), torch.nan))
    with pytest.raises(bldgx.BldgxError, match="NaN"):
        predicted(crop, precision="bf16")
    assert not Path("out.gpkg").exists()
