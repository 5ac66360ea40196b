"""How much memory this process can still take on its node."""

import os
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# The mount point, limit, usage and reclaimable page cache of a control group.
_CGROUP_V1 = ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_CGROUP_V2 = ("", "memory.max", "memory.current", "")


def _field(path: Path, key: str) -> int | None:
    """Return the number after `key` in a kernel table, if there is one."""
    with suppress(OSError, ValueError):
        words = path.read_text().split()
        return int(words[words.index(key) + 1])
    return None


def _cgroup_headroom(root: Path) -> Iterator[int]:
    """Yield the bytes left in each control group that limits this process."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, prefix = _CGROUP_V1 if controllers else _CGROUP_V2
        group = Path(name.lstrip("/"))
        # Batch systems set the limit on an ancestor, and containers on the root of the mount.
        for level in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / level
            try:
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):  # No such level, or the limit is "max".
                continue
            cache = (_field(folder / "memory.stat", f"{prefix}{age}_file") for age in ("active", "inactive"))
            yield max(0, left + sum(size or 0 for size in cache))


def free_memory(root: Path = Path("/")) -> int:
    """Return the bytes that can be allocated without swapping or passing a control group's limit."""
    kibibytes = _field(root / "proc/meminfo", "MemAvailable:")
    if kibibytes is None:
        kibibytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 1024
    return min([1024 * kibibytes, *_cgroup_headroom(root)])


def free_address_space() -> int:
    """Return the bytes that this process can still map under its own limits: `ulimit -v` and `ulimit -d`."""
    left = [sys.maxsize]
    for kind, key in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            left.append(max(0, limit - 1024 * (_field(Path("/proc/self/status"), key) or 0)))
    return min(left)


def held_memory() -> int:
    """Return the bytes that this process holds for itself."""
    return 1024 * (_field(Path("/proc/self/status"), "RssAnon:") or 0)
