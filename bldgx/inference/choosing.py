"""Which device a run takes.

The choice follows from the model, the size of the job and findings that are measured once and then
kept. So a job that is resumed takes the device that it began on.
"""

import os
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import metadata
from pathlib import Path

import msgspec

from bldgx.core.machine import is_installed, may_have_gpu, usable_cores
from bldgx.core.version import __version__
from bldgx.errors import InputError
from bldgx.inference.probing import Finding, probe_gpu, time_processor
from bldgx.networks.model_file import Model
from bldgx.networks.onnx import cache, runtime, webgpu
from bldgx.networks.opening import AnyModel
from bldgx.settings import Device, Running

# A job that the processor is expected to finish in this time would not repay a probe.
_SMALL_JOB_SECONDS = 60
_GMAC_PER_CORE_SECOND = 70
# The work for a tile that is assumed of a model whose card does not state it.
_USUAL_GMAC = 50
# A GPU must save a fifth of the time, so that the noise of one timing cannot make a run slower.
_MOST_SHARE = 0.8
_NAMES = {"cpu": "The processor", "cuda": "CUDA", "mps": "Apple's MPS", "webgpu": "WebGPU"}
# These findings hold for the life of the process, even if the cache cannot be written.
_findings: dict[str, Finding] = {}


@dataclass(frozen=True)
class Choice:
    """``running`` names the device, and ``notes`` says in sentences what was found.

    ``tile_seconds`` is the network's time for a tile on a GPU that has been timed, and else None.
    """

    running: Running
    tile_seconds: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def device(self) -> Device:
        return self.running.device


def choose_device(model: AnyModel, running: Running, tiles: int) -> Choice:
    """The device for a job of so many tiles. The first large job probes the GPUs.

    It stays "auto" for a cluster elsewhere, whose workers choose.
    """
    if running.scheduler not in (None, "local"):
        return Choice(running, notes=("The cluster's workers do the work.",))
    is_free = running.device == "auto"
    unprobed = (
        replace(running, device="cpu") if is_free and running.precision != "fp16" else running
    )
    if running.device == "cpu" or running.precision == "int8":
        return Choice(unprobed)
    if not (isinstance(model, Model) or isinstance(model.network, bytes)):
        return _for_python_object(model.network, running) or Choice(unprobed)
    gpus = {
        gpu: facts
        for gpu, facts in _gpus(model, running).items()
        if is_free or gpu == running.device
    }
    views = 8 if running.tta else 1
    notes = ["No GPU was found that can run this model."] if is_free and not gpus else []
    if gpus and unprobed.device != "auto" and _is_small(model, running, tiles * views):
        return Choice(unprobed, notes=("The job is too small to be worth timing a GPU.",))
    findings = _probed(model, running, gpus) if gpus else {}
    notes += [_described(device, finding) for device, finding in findings.items()]
    seconds = {
        device: _MOST_SHARE * found.tile_seconds * tiles * views
        if device == "cpu"
        else found.start_seconds + found.tile_seconds * tiles * views
        for device, found in findings.items()
        if not found.fault and (device != "cpu" or unprobed.device == "cpu")
    }
    best: Device = min(seconds, key=seconds.__getitem__, default="cpu")
    if best != "cpu":
        chosen = replace(running, device=best, precision=findings[best].precision)
        return Choice(chosen, findings[best].tile_seconds * views, tuple(notes))
    if unprobed.device == "auto":
        raise InputError(" ".join(["--precision fp16 needs a GPU; use int8 or fp32.", *notes]))
    # Whoever has both an Nvidia driver and PyTorch expects them to be used.
    is_surprise = is_free and findings.get("cuda", Finding()).fault
    warnings = (_described("cuda", findings["cuda"]),) if is_surprise else ()
    return Choice(unprobed, None, tuple(notes), warnings)


def forget_findings() -> None:
    _findings.clear()
    cache.drop("device")


def _for_python_object(network: object, running: Running) -> Choice | None:
    """A torch module cannot be sent to a probe, so it takes CUDA if there is one."""
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(network, torch.nn.Module):
        return None
    from bldgx.networks import devices

    if devices.choose_device(running.device).type == "cuda":
        return Choice(replace(running, device="cuda"))
    return None


def _is_small(model: AnyModel, running: Running, tiles: int) -> bool:
    gmac = (model.card.gmac if isinstance(model, Model) else 0) or _USUAL_GMAC
    work = gmac * tiles * ((model.tile or running.tile) / Running.tile) ** 2
    return work / _GMAC_PER_CORE_SECOND / usable_cores() < _SMALL_JOB_SECONDS


def _gpus(model: AnyModel, running: Running) -> dict[Device, object]:
    """The devices that may run the model, each with what tells its hardware and software apart."""
    found: dict[Device, object] = {}
    cards = webgpu.gpus()
    has_mps = (sys.platform, platform.machine()) == ("darwin", "arm64")
    if isinstance(model, Model) and (has_mps or may_have_gpu()) and is_installed("torch"):
        facts = [*cards, os.environ.get("CUDA_VISIBLE_DEVICES")]
        with suppress(metadata.PackageNotFoundError, OSError):
            facts.append(metadata.version("torch"))
            facts.append(Path("/proc/driver/nvidia/version").read_text())
        found["mps" if has_mps else "cuda"] = facts
    has_graph = not isinstance(model, Model) or model.card.has_graph
    if cards and has_graph and running.precision != "bf16":
        found["webgpu"] = cards
    return found


def _probed(model: AnyModel, running: Running, gpus: dict[Device, object]) -> dict[Device, Finding]:
    """Options that do not change the result, such as the threads, do not change the findings."""
    plain = Running(
        tile=running.tile, overlap=0, precision=running.precision, threads=running.threads
    )
    machine = platform.system(), platform.release(), platform.machine(), usable_cores()
    key = partial(
        cache.key_for,
        __version__,
        runtime.VERSION,
        machine,
        model.digest,
        dict(model.settings),
        plain.tile,
        plain.precision,
    )
    precision = "auto" if plain.precision == "fp16" else plain.precision
    on_processor = replace(plain, device="cpu", precision=precision)
    processor = _remembered(key("cpu", gpus), partial(time_processor, model, on_processor))
    findings: dict[Device, Finding] = {"cpu": processor}
    for gpu, facts in gpus.items():
        probe = partial(probe_gpu, model, replace(plain, device=gpu), processor)
        findings[gpu] = _remembered(key(gpu, facts), probe)
    return findings


def _remembered(key: str, measure: Callable[[], Finding]) -> Finding:
    if key not in _findings:
        if (entry := cache.fetch(key, "device")) is None:
            measured = msgspec.json.encode(measure())
            # If another process has finished the same probe meanwhile, its finding stands.
            cache.store(key, entry := cache.fetch(key, "device") or measured, "device")
        _findings[key] = msgspec.json.decode(entry, type=Finding)
    return _findings[key]


def _described(device: Device, finding: Finding) -> str:
    if finding.fault:
        return f"{_NAMES[device]} cannot be used: {finding.fault}."
    precision = "" if device == "cpu" else f" in {finding.precision}"
    return f"{_NAMES[device]} takes {finding.tile_seconds * 1000:,.1f} ms for a tile{precision}."
