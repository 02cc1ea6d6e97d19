import pytest

import bldgx
from bldgx.networks.model_file import shipped_models
from tests.support import DATA, needs_data

# The least IoU and instance F1 on a site that no model was trained on. They lie about 3 and 5
# points under the measured scores, because int8 arithmetic differs between processors.
FLOORS = {
    "accurate": (0.77, 0.75),
    "fast": (0.69, 0.66),
    "ha-unet": (0.67, 0.67),
    "hcrb-msan": (0.69, 0.69),
    "lrad-net": (0.68, 0.64),
    "msfof-net": (0.71, 0.66),
    "snlrux": (0.68, 0.67),
}


@needs_data
@pytest.mark.parametrize("model", shipped_models())
def test_the_shipped_weights_keep_their_accuracy(model):
    scores = bldgx.evaluate(model, DATA / "kampala" / "val", instance_f1=True, min_area=4)
    least_iou, least_f1 = FLOORS[model]
    assert scores.pixels.iou > least_iou
    assert scores.instances.f1 > least_f1
