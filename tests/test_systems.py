"""Memory and cores on systems that are not here, by simulation."""

import os
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from vanish_lib import runtime
from vanish_lib.tuning.memory import available_gigabytes

GB = 10**9
V1, V2 = "memory.limit_in_bytes", "memory.max"
NO_V1_LIMIT = 2**63 - 4096
SYSTEMS = {  # /proc/self/cgroup, the files in /sys/fs/cgroup, and the gigabytes, of 32
    "Windows or macOS": (None, {}, 32),
    "v2, no limit": ("0::/user/me", {f"user/me/{V2}": "max"}, 32),
    "v2 container": ("0::/", {V2: 4 * GB}, 4),
    "v2 without /proc": (None, {V2: 4 * GB}, 4),
    "v2 nested": ("0::/a/b/c", {f"a/{V2}": 6 * GB, f"a/b/{V2}": 8 * GB, f"a/b/c/{V2}": "max"}, 6),
    "v2 over the machine": ("0::/", {V2: 64 * GB}, 32),
    "v1, no limit": ("4:memory:/", {f"memory/{V1}": NO_V1_LIMIT}, 32),
    "v1 container": ("4:memory:/docker/abc", {f"memory/{V1}": 2 * GB}, 2),
    "v1 nested": (
        "5:cpu,cpuacct:/other\n4:memory:/job:1/step\n1:name=systemd:/\n0::/",
        {
            f"memory/job:1/{V1}": 3 * GB,
            f"memory/job:1/step/{V1}": NO_V1_LIMIT,
            f"memory/other/{V1}": GB,
        },
        3,
    ),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_memory_is_the_tightest_limit(system, tmp_path, monkeypatch):
    groups, limits, expected = SYSTEMS[system]
    if os.name == "nt" and any(":" in name for name in limits):
        pytest.skip("Windows allows no colon in a folder's name")
    files = {f"sys/fs/cgroup/{name}": limit for name, limit in limits.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=32 * GB))
    assert available_gigabytes(tmp_path) == expected


@pytest.fixture
def mac(monkeypatch):
    """Eight cores, and a BLAS that threadpoolctl cannot see."""
    monkeypatch.setattr(runtime, "_blas", lambda: ThreadpoolController().select(user_api=[]))
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)


def threads_at_once(expected):
    """How many threads `spread` uses. Its items wait until `expected` of them are running."""
    meeting = threading.Barrier(expected, timeout=30)

    def item(_):
        meeting.wait()
        return threading.get_ident()

    with runtime.own_cores():
        assert runtime._Cores.allowed == expected
        return len(set(runtime.spread(item, range(4 * expected), work=1e9)))


@pytest.mark.parametrize(
    "limits, expected",
    [
        ({}, 8),
        ({"OMP_NUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"OMP_NUM_THREADS": "4", "VECLIB_MAXIMUM_THREADS": "3"}, 3),
        ({"OMP_NUM_THREADS": "64"}, 8),
        ({"OMP_NUM_THREADS": "0", "VECLIB_MAXIMUM_THREADS": "many"}, 8),
    ],
    ids=str,
)
def test_an_unseen_blas_leaves_the_cores_to_spread(limits, expected, mac, monkeypatch):
    for name, value in limits.items():
        monkeypatch.setenv(name, value)
    assert threads_at_once(expected) == expected


def test_another_packages_blas_does_not_speak_for_accelerate(mac, monkeypatch):
    other = runtime._blas()
    monkeypatch.setattr(other, "info", lambda: [{"num_threads": 1}])
    monkeypatch.setattr(runtime, "_blas", lambda: other)
    build = {"Build Dependencies": {"blas": {"name": "accelerate"}}}
    monkeypatch.setattr(np, "show_config", lambda mode: build)
    assert threads_at_once(8) == 8
