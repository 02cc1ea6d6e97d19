"""Predicting through WebGPU. Without a GPU, this proves the path on an emulated one."""

import geopandas
import numpy as np
import onnx
import pytest
import shapely
from onnx import TensorProto

import bldgx
from bldgx.networks.model_file import load_model
from bldgx.networks.onnx import webgpu
from bldgx.networks.onnx.compile import finished, model_graph
from bldgx.networks.onnx.half import halved
from tests.inference.gpus import CARD, on_webgpu, write_redness
from tests.support import blurred, overlap, read_buildings, red_roofs_picture, write_raster

HOUSES = [shapely.box(x, y, x + 40, y + 28) for x in range(15, 260, 72) for y in range(20, 260, 66)]
SHIPPED = """
running = bldgx.Running(device="webgpu", tile=96, overlap=32, batch_size=3)
found = bldgx.predict(sys.argv[1], "gpu.gpkg", model="fast", running=running)
print(found.device, found.precision, found.warnings)
"""
OWN = f"""
running = bldgx.Running(device="webgpu", precision=sys.argv[1])
model = dict(model="redness.onnx", model_card={CARD})
found = bldgx.predict("red.tif", "gpu.gpkg", **model, running=running)
print(found.device, found.precision, *found.warnings[-1:])
"""
CRAMPED = """
import onnxruntime
run = onnxruntime.InferenceSession.run
def cramped(session, outputs, feed):
    if "WebGpuExecutionProvider" in session.get_providers() and len(feed["x"]) > 2:
        raise Exception("WebGPU validation failed. [Invalid Buffer (unlabeled)] is invalid.")
    return run(session, outputs, feed)
onnxruntime.InferenceSession.run = cramped
"""


@pytest.fixture
def red():
    return write_raster("red.tif", red_roofs_picture(blurred(HOUSES, (300, 300), 0.4)))


def test_a_shipped_model_finds_the_processor_s_buildings_in_half_precision(suburb_pixels):
    crop = write_raster("crop.tif", suburb_pixels[:, :160, :160])
    assert on_webgpu(SHIPPED, crop) == ["webgpu fp16 []"]
    running = bldgx.Running(device="cpu", precision="fp32", tile=96, overlap=32)
    expected = read_buildings(bldgx.predict(crop, "cpu.gpkg", model="fast", running=running))
    found = geopandas.read_file("gpu.gpkg", layer="buildings")
    assert len(found) == len(expected) > 1
    assert overlap(expected, found) > 0.99


@pytest.mark.parametrize(
    ("model", "asked", "before", "wanted"),
    [
        pytest.param({"tiles": 4}, "auto", "", "webgpu fp16", id="a fixed batch"),
        pytest.param({"offset": 4000}, "auto", "", "webgpu fp32", id="wrong in fp16"),
        pytest.param(
            {},
            "fp32",
            CRAMPED,
            "webgpu fp32 Memory ran out, so the batch size was lowered to 2.",
            id="little memory",
        ),
    ],
)
def test_a_user_s_model_finds_the_processor_s_buildings(red, model, asked, before, wanted):
    path = write_redness(**model)
    (line,) = on_webgpu(before + OWN, asked)
    assert line.startswith(wanted)
    expected = read_buildings(bldgx.predict(red, "cpu.gpkg", model=path, model_card=CARD))
    found = geopandas.read_file("gpu.gpkg", layer="buildings")
    assert len(found) == len(expected) == len(HOUSES)
    assert overlap(expected, found) > 0.995


def test_snlrux_chooses_its_points_in_fp32():
    graph = finished(model_graph(load_model("snlrux"), 64, portable=True)).SerializeToString()
    model = onnx.load_from_string(halved(graph))
    producers = {node.output[0]: node for node in model.graph.node}
    kinds = {tensor.name: tensor.data_type for tensor in model.graph.initializer}
    comparisons = [node for node in model.graph.node if node.op_type == "GreaterOrEqual"]
    assert len(comparisons) == 4
    for node in comparisons:
        for name in node.input:
            while (source := producers[name]).op_type != "Conv":
                assert source.op_type != "Cast"
                name = source.input[0]
            assert kinds[source.input[1]] == TensorProto.FLOAT
    assert np.mean([kind == TensorProto.FLOAT16 for kind in kinds.values()]) > 0.5


def test_what_webgpu_cannot_do_is_refused(red, monkeypatch):
    for precision in ("int8", "bf16"):
        with pytest.raises(bldgx.InputError, match='contradicts `device="webgpu"`'):
            bldgx.Running(device="webgpu", precision=precision)
    running = bldgx.Running(device="webgpu", tile=64, overlap=0)
    with pytest.raises(bldgx.InputError, match="cannot apply"):
        bldgx.predict(red, model=lambda batch: batch[:, :1], model_card=CARD, running=running)
    monkeypatch.setattr(webgpu, "_offers", list)
    with pytest.raises(bldgx.InputError, match="finds no GPU"):
        bldgx.predict(red, model="fast", running=running)
