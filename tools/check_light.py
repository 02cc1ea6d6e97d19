"""Run by the light install's Python: works on the demo, and fails if that needs a heavy package."""

import json
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

_FEWEST_BUILDINGS = 50


def main() -> None:
    if present := [name for name in ("torch", "skimage", "pandas") if find_spec(name)]:
        sys.exit(f"The light install holds {', '.join(present)}.")
    with tempfile.TemporaryDirectory() as folder:

        def run(*arguments: str) -> dict:
            command = [Path(sys.executable).with_name("bldgx"), *arguments, "--json"]
            return json.loads(subprocess.check_output(command, cwd=folder))

        demo = run("demo")
        tuning = ("--labels", demo["prediction"]["output"], "--from", "fast", "--minutes", "0")
        run("train", demo["scene"], *tuning, "-o", "tuned.safetensors")
        run("export", "tuned.safetensors", "-o", "fast.onnx")
        compared = run(
            "compare", demo["scene"], demo["prediction"]["output"], "--model", "fast.onnx"
        )
    if min(demo["prediction"]["buildings"], compared["same"]) < _FEWEST_BUILDINGS:
        sys.exit(f"The light install finds too few buildings: {demo}, {compared}")
    print(f"The light install finds {demo['prediction']['buildings']} buildings in the demo.")


if __name__ == "__main__":
    main()
