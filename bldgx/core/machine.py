"""What this process has: its cores, memory, environment variables and optional packages."""

import math
import os
import platform
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from bldgx.errors import InputError

# MPS, cuDNN, cuBLAS, oneDNN and the processor's allocator raise plain errors, whose words differ
# between systems. Some of them say only that no algorithm fitted into the memory. WebGPU reports
# a buffer that is over its limits, or the use of one that it could not get.
_OUT_OF_MEMORY = re.compile(
    r"(?i)(out.?of|not enough|insufficient).?(\w+.)?memory|(can't|cannot|failed to|unable to) alloc"
    r"|alloc(ation)?.failed|bad.alloc|invalid buffer|could not create a primitive$"
    r"|unable to find (an engine|a valid cudnn algorithm)"
    r"|too many storage buffers|max(imum)? (storage )?buffer (binding )?size"
)


def usable_cores() -> int:
    """The number of cores within the affinity mask and a container's processor quota."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return max(min([cores, *(math.ceil(quota) for quota in _quotas())]), 1)


def free_memory() -> int:
    """Bytes, within a container's limit."""
    import psutil

    free = [psutil.virtual_memory().available]
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            free.append(
                int(Path("/sys/fs/cgroup", limit).read_text()) - psutil.Process().memory_info().rss
            )
    return min(free)


def is_out_of_memory(error: BaseException) -> bool:
    words = f"{type(error).__name__}: {error}"
    return isinstance(error, MemoryError) or bool(_OUT_OF_MEMORY.search(words))


def _quotas() -> list[float]:
    root = Path("/sys/fs/cgroup")
    groups = {root}
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            innermost = Path(line.split(":", 2)[2].lstrip("/"))
            groups.update(root / part for part in (innermost, *innermost.parents))
    sources = [[group / "cpu.max"] for group in groups]
    sources.append([root / "cpu/cpu.cfs_quota_us", root / "cpu/cpu.cfs_period_us"])
    quotas = []
    for files in sources:
        with suppress(OSError, ValueError):
            quota, period = map(int, " ".join(file.read_text() for file in files).split())
            quotas += [quota / period] if quota > 0 else []
    return quotas


@cache
def int8_weight_levels() -> int:
    """The largest int8 weight that is safe: x86 without VNNI overflows on 8 bits."""
    if platform.machine().lower() in ("arm64", "aarch64"):
        return 127
    with suppress(OSError):
        if sys.platform == "linux" and "vnni" in Path("/proc/cpuinfo").read_text():
            return 127
    return 63


def may_have_gpu() -> bool:
    """Whether there is a CUDA or ROCm driver. It imports nothing; torch has the last word."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    driver = Path(os.environ.get("SYSTEMROOT", "C:/Windows"), "System32/nvcuda.dll")
    return any(map(os.path.exists, ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg", str(driver))))


@contextmanager
def environment(**values: str | None) -> Iterator[None]:
    """Sets each variable, or removes it for None, and puts all back afterwards."""
    before = {name: os.environ.get(name) for name in values}
    _apply(values)
    try:
        yield
    finally:
        _apply(before)


def _apply(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def is_installed(package: str) -> bool:
    try:
        return find_spec(package) is not None
    except (ImportError, ValueError):
        return False


def require(purpose: str, *packages: str) -> None:
    if missing := [package for package in packages if not is_installed(package)]:
        raise InputError(
            f"{purpose} needs what the light install leaves out; "
            f'add it with: "{sys.executable}" -m pip install {" ".join(missing)}'
        )
