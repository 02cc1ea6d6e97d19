"""Fine-tunes a model on every other image of a dataset, and scores it on the rest."""

import argparse
import shutil
import tempfile
from pathlib import Path

import bldgx
from bldgx.networks.model_file import read_card
from bldgx.reading.datasets import find_validation
from bldgx.training.validation import mean_iou


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.fine_tune", description=__doc__)
    parser.add_argument("model")
    parser.add_argument("data", type=Path, help="a folder of images/ and labels/")
    parser.add_argument("--minutes", type=float, default=5)
    parser.add_argument("--recipe", type=Path)
    parser.add_argument("--swap", action="store_true", help="tune on the even images, not the odd")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        halves = drawn, rest = Path(folder, "drawn"), Path(folder, "rest")
        for index, pair in enumerate(find_validation(arguments.data), arguments.swap):
            for kind, path in (("images", pair.image), ("labels", pair.labels)):
                (halves[index % 2] / kind).mkdir(parents=True, exist_ok=True)
                shutil.copy(path, halves[index % 2] / kind)
        tuned = Path(folder, "tuned.safetensors")
        run = bldgx.train(
            drawn, tuned, start=arguments.model, minutes=arguments.minutes, recipe=arguments.recipe
        )
        print(f"{run.steps} steps in {run.minutes} minutes; {read_card(tuned).thresholds}")
        print(f"held out: IoU {mean_iou(run.before):.1%}, then {mean_iou(run.after):.1%}")
        for name, model in (("before", arguments.model), ("after", tuned)):
            result = bldgx.evaluate(model, rest, instance_f1=True, min_area=4)
            print(f"{name}: IoU {result.pixels.iou:.1%}, instance F1 {result.instances.f1:.1%}")


if __name__ == "__main__":
    main()
