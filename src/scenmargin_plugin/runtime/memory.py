"""How much memory this process may still take."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from ..text.messages import InputError

_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")

#: For each version of Linux's control groups: the controller, the files of its limit and of its
#: use, and the entry in ``memory.stat`` of the cache that the kernel would give back.
_GROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def require_memory(needed_bytes: float, job: str, advice: str) -> None:
    """Refuse a job that would not fit in the memory that is free now."""
    available = min(psutil.virtual_memory().available, *_left_in_groups(), *_left_to_process())
    if needed_bytes > available:
        raise InputError(
            f"{job} would need about {needed_bytes / 1e9:.1f} GB, but only "
            f"{max(available, 0) / 1e9:.1f} GB of memory is available. {advice}"
        )


def _left_in_groups() -> Iterator[int]:
    """Yield what is left of each limit that a container or a batch system has set."""
    for line in _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []:
        _, controller, group_path = line.split(":", 2)
        if controller not in _GROUP_FILES:
            continue
        limit, used, cache = _GROUP_FILES[controller]
        group = Path(group_path.lstrip("/"))
        for folder in (_ALL_GROUPS / controller / each for each in (group, *group.parents)):
            # A container sees only its own level, and "max" stands for no limit.
            with suppress(OSError, ValueError):
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield left + int(counts.get(cache, 0))


def _left_to_process() -> Iterator[float]:
    """Yield what is left of the limits that ``ulimit`` sets."""
    yield float("inf")
    if sys.platform == "linux":
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken
