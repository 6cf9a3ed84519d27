"""The layouts of a container, of a batch job and of a plain machine, under both versions of control groups."""

import math

import pytest

from ecoexplore.engine.process import placement
from ecoexplore.engine.process.cpu_quota import cpu_quota

UNIFIED = "30 25 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw"
SEPARATE = "33 25 0:29 {} /sys/fs/cgroup/cpu,cpuacct rw,nosuid - cgroup cgroup rw,cpu,cpuacct"


def version_1(folder, quota):
    return {f"cpu,cpuacct/{folder}cpu.cfs_quota_us": quota, f"cpu,cpuacct/{folder}cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("groups", "mounts", "limits", "cores"),
    [
        ("0::/", UNIFIED, {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", UNIFIED, {"cpu.max": "max 100000"}, math.inf),
        ("0::/job/step:1", UNIFIED, {"job/cpu.max": "300000 100000", "job/step:1/cpu.max": "max 100000"}, 3),
        ("0::/job/step", UNIFIED, {"job/cpu.max": "300000 100000", "job/step/cpu.max": "100000 50000"}, 2),
        ("0::/job", UNIFIED, {"other/cpu.max": "100000 100000"}, math.inf),
        ("4:cpu,cpuacct:/docker/1a", SEPARATE.format("/docker/1a"), version_1("", "400000"), 4),
        ("5:cpuset:/x\n4:cpu,cpuacct:/a/b\n0::/", SEPARATE.format("/"), version_1("a/", "50000"), 0.5),
        ("4:cpu,cpuacct:/", SEPARATE.format("/"), version_1("", "-1"), math.inf),
        ("", "", {}, math.inf),
    ],
    ids=["container", "none", "ancestor", "tightest", "sibling", "docker 1", "nested 1", "none 1", "no groups"],
)
def test_quota_is_the_tightest_of_the_own_group_and_its_ancestors(tmp_path, groups, mounts, limits, cores):
    texts = {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    for path, text in (texts | {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text + "\n")
    assert cpu_quota(tmp_path) == cores


def test_half_a_core_gives_one_worker(monkeypatch):
    monkeypatch.setattr("ecoexplore.engine.process.cpu_quota.cpu_quota", lambda: 0.5)
    assert len(placement.worker_placements("cpu")) == 1
