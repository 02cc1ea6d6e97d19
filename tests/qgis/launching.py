"""Starts a real QGIS: the system's, or the one under BLDGX_QGIS_PREFIX."""

import json
import os
import pickle
import shutil
import subprocess
import traceback
from pathlib import Path

import pytest
from filelock import FileLock

PREFIX = Path(os.environ.get("BLDGX_QGIS_PREFIX", "/usr"))
HERE = Path(__file__).parent


def _program(name):
    """Debian's programs are wrappers around the real ones, and that of qgis_process is broken."""
    return next(filter(Path.exists, (PREFIX / "bin" / n for n in (f"{name}.bin", name))), None)


PROGRAM, DESKTOP = _program("qgis_process"), _program("qgis")
needs_qgis = pytest.mark.skipif(PROGRAM is None, reason="needs QGIS")
needs_desktop = pytest.mark.skipif(DESKTOP is None, reason="needs the QGIS desktop")


def only_once(tmp_path_factory, start, *arguments):
    """Return ``start(folder, *arguments)``, which the first worker runs for all the others.

    It runs in a folder and a QGIS profile that no test shares. A failure is not repeated either.
    """
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / start.__name__
    outcome = folder / "outcome.pickle"
    with FileLock(folder.with_suffix(".lock")), pytest.MonkeyPatch.context() as patch:
        if not outcome.exists():
            folder.mkdir(exist_ok=True)
            patch.chdir(folder)
            patch.setenv("QGIS_CUSTOM_CONFIG_PATH", str(folder / "qgis"))
            try:
                outcome.write_bytes(pickle.dumps((start(folder, *arguments), None)))
            except Exception:
                outcome.write_bytes(pickle.dumps((None, traceback.format_exc())))
    result, failure = pickle.loads(outcome.read_bytes())
    assert failure is None, failure
    return result


def in_qgis(*command, platform="offscreen"):
    variables = {
        "QT_QPA_PLATFORM": platform,
        "PATH": f"{PREFIX / 'bin'}{os.pathsep}{os.defpath}",
        "PYTHONPATH": os.pathsep.join(
            [*(str(PREFIX / "share/qgis" / n) for n in ("python", "python/plugins")), str(HERE)]
        ),
        "PROJ_DATA": str(PREFIX / "share/proj"),
        # QGIS takes any layer in this folder for a temporary one.
        "TMPDIR": os.path.abspath("temporary"),
        "XDG_CONFIG_HOME": os.path.abspath("settings"),
    }
    for name in ("temporary", "settings"):
        Path(name).mkdir(exist_ok=True)
    Path("settings/user-dirs.dirs").write_text(f'XDG_DOCUMENTS_DIR="{os.getcwd()}/documents"\n')
    return subprocess.run(
        list(map(str, command)),
        env={**os.environ, **variables},
        capture_output=True,
        text=True,
        timeout=600,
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
        "env",
        f"BLDGX_DIALOG_PLAN={plan}",
        *screen,
        DESKTOP,
        "--nologo",
        "--noversioncheck",
        "--code",
        HERE / script,
        platform="xcb" if xvfb else "offscreen",
    )
    seen = folder / "seen.json"
    assert seen.exists(), done.stdout + done.stderr
    return json.loads(seen.read_text(encoding="utf-8"))
