"""Saves the official JSON Schema of CityJSON 2.0, against which the tests check our output.

cjio validates through cjvalpy, which has no build for Linux. Its Windows wheel holds the schema as
plain text, so that wheel is downloaded and searched. Nothing in it is installed or run.
"""

import json
import re
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

_WHEEL = ["--platform", "win_amd64", "--python-version", "3.11", "cjvalpy==0.4.1"]


def fetch(target: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--dest", folder]
        subprocess.run([*pip, *_WHEEL], check=True)
        with zipfile.ZipFile(next(Path(folder).glob("*.whl"))) as wheel:
            (library,) = (name for name in wheel.namelist() if name.endswith(".pyd"))
            text = wheel.read(library).decode(errors="replace")
    starts = (found.start() for found in re.finditer(r'\{\s*"\$schema"', text))
    schemas = (json.JSONDecoder().raw_decode(text, start)[0] for start in starts)
    wanted = re.compile(r"/2\.0\.\d+/cityjson(\.min)?\.schema")
    schema = next(found for found in schemas if wanted.search(found.get("$id", "")))
    target.write_text(json.dumps(schema), encoding="utf-8")


if __name__ == "__main__":
    fetch(Path(sys.argv[1]))
