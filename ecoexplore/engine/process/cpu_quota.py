"""The cores that this process may use, and the quota that containers set through Linux's control groups."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

# In these variables, batch schedulers state the number of cores that they granted.
CORE_VARIABLES = ("SLURM_CPUS_PER_TASK", "NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")


def available_cores() -> int:
    """Return how many cores this process may use, by its affinity, its container's quota and its batch job's grant."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [int(os.environ[name]) for name in CORE_VARIABLES if os.environ.get(name, "").isdecimal()]
    return max(math.ceil(min(*limits, cpu_quota())), 1)


def cpu_quota(root: Path = Path("/")) -> float:
    """Return the quota in cores, or infinity if there is none. `root` is the folder that holds `proc` and `sys`.

    A group is bound by its ancestors' quotas as well as by its own, so this is the smallest of them all.
    """
    return min(map(_quota_of, _own_groups(root)), default=math.inf)


def _own_groups(root: Path) -> Iterator[Path]:
    """Yield the folders of this process's groups and of their ancestors, under version 1 and version 2."""
    groups = {}
    for line in _lines(root / "proc/self/cgroup"):
        # As in "4:cpu,cpuacct:/docker/1a2b". The line of version 2 names no controller.
        controllers, _, path = line.partition(":")[2].partition(":")
        if "cpu" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(path)
        elif not controllers:
            groups["cgroup2"] = PurePosixPath(path)
    for kind, top, folder in _mounts(root):
        group = groups.get(kind, top)
        # A container often has its own group mounted as the top, while its path is still the host's.
        below = group.relative_to(top).parts if group.is_relative_to(top) and ".." not in group.parts else ()
        for depth in range(len(below) + 1):
            yield folder.joinpath(*below[:depth])


def _mounts(root: Path) -> Iterator[tuple[str, PurePosixPath, Path]]:
    """Yield, for each mounted hierarchy of groups, its kind, the group at its top, and that group's folder."""
    for line in _lines(root / "proc/self/mountinfo"):
        # As in "37 36 0:33 / /sys/fs/cgroup/cpu rw,relatime - cgroup cgroup rw,cpu".
        mount, _, system = line.partition(" - ")
        kind = system.partition(" ")[0]
        fields = [re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field) for field in mount.split(" ")]
        if kind in ("cgroup", "cgroup2") and len(fields) > 4:
            yield kind, PurePosixPath(fields[3]), root / fields[4].lstrip("/")


def _quota_of(group: Path) -> float:
    """Return one group's own quota. Version 2 writes "max" for none, and version 1 writes -1."""
    words = " ".join(
        line for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for line in _lines(group / name)
    )
    with contextlib.suppress(ValueError):
        quota, period = map(int, words.split())
        if quota > 0 and period > 0:
            return quota / period
    return math.inf


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="surrogateescape").splitlines()
    except OSError:
        return []
