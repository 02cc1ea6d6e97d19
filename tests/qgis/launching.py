"""Starts a real QGIS: the system's, or the one under BLDGX_QGIS_PREFIX."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

PREFIX = Path(os.environ.get("BLDGX_QGIS_PREFIX", "/usr"))
HERE = Path(__file__).parent


def _program(name):
    """Debian's programs are wrappers around the real ones, and that of qgis_process is broken."""
    return next(filter(Path.exists, (PREFIX / "bin" / n for n in (f"{name}.bin", name))), None)


PROGRAM, DESKTOP = _program("qgis_process"), _program("qgis")
needs_qgis = pytest.mark.skipif(PROGRAM is None, reason="needs QGIS")


def in_qgis(*command, platform="offscreen"):
    variables = {
        "QT_QPA_PLATFORM": platform,
        "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.defpath}",
        "PYTHONPATH": os.pathsep.join(
            str(PREFIX / "share/qgis" / n) for n in ("python", "python/plugins")
        ),
        "PROJ_DATA": str(PREFIX / "share/proj"),
        "TMPDIR": os.getcwd(),
    }
    return subprocess.run(
        list(map(str, command)),
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
        timeout=900,
    )


def in_dialogs(folder, layers, runs):
    """Open the desktop with ``layers``, press Run in each dialog, and return what each one did.

    ``layers`` gives the source of each layer by its name. ``runs`` gives an algorithm and its
    parameters by a name of the test's own. Screenshots are left in ``folder``.
    """
    return in_desktop(folder, "in_dialogs.py", {"layers": layers, "runs": runs})


def in_desktop(folder, script, content):
    """Run a script in the desktop with a plan, and return what it has seen."""
    plan = folder / "plan.json"
    plan.write_text(json.dumps(content, default=str), encoding="utf-8")
    xvfb = shutil.which("xvfb-run")
    screen = [xvfb, "--auto-servernum", "--server-args=-screen 0 1400x1000x24"] if xvfb else []
    done = in_qgis(
        "env", f"BLDGX_DIALOG_PLAN={plan}", *screen,
        DESKTOP, "--nologo", "--noversioncheck", "--code", HERE / script,
        platform="xcb" if xvfb else "offscreen",
    )  # fmt: skip
    seen = folder / "seen.json"
    assert seen.exists(), done.stdout + done.stderr
    return json.loads(seen.read_text(encoding="utf-8"))
