"""Builds the QGIS plugin's zip, with the light install's wheel inside it."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# QGIS's plugin repository takes no more, so the zip carries two models.
_MOST_BYTES = 25e6
_MODELS = ("accurate", "fast")


def build(target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        copy, plugin = Path(folder, "copy"), Path(folder, "zip/bldgx_qgis")
        skipped = shutil.ignore_patterns("__pycache__")
        for name in ("bldgx", "bldgx_qgis", "docs", "licenses", "light"):
            shutil.copytree(ROOT / name, copy / name, ignore=skipped)
        (copy / "weights").mkdir()
        for name in ("NOTICE", *(f"weights/{model}.safetensors" for model in _MODELS)):
            shutil.copy(ROOT / name, copy / name)
        shutil.copytree(copy / "bldgx_qgis", plugin)
        shutil.copytree(copy / "docs", plugin / "manual")
        pip = [sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps"]
        subprocess.run([*pip, "--wheel-dir", plugin, copy / "light"], check=True)
        target.parent.mkdir(exist_ok=True)
        shutil.make_archive(str(target.with_suffix("")), "zip", plugin.parent)
    if target.stat().st_size > _MOST_BYTES:
        sys.exit(f"{target} is over {_MOST_BYTES / 1e6:g} MB.")


if __name__ == "__main__":
    build(Path(sys.argv[1]))
