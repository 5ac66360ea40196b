import pytest
from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.memory import free_memory
from pdeopt_fletcher.mesh import limits, require_mesh_fits

WORLD = MPI.COMM_WORLD


def give_memory(monkeypatch, free, node="node"):
    monkeypatch.setattr(limits, "free_memory", lambda: free)
    monkeypatch.setattr(limits, "held_memory", lambda: 0)
    monkeypatch.setattr(MPI, "Get_processor_name", lambda: node)


@pytest.mark.ranks
def test_reruns_on_one_node_share_its_memory(monkeypatch):
    give_memory(monkeypatch, 4 * 2**30)
    require_mesh_fits(6 * 80**3, WORLD)
    with pytest.raises(InputError, match="limit is 4,294,967 cells"):
        require_mesh_fits(6 * 100**3, WORLD)
    with pytest.raises(InputError, match="limit is 2,863,311 cells"):
        require_mesh_fits(6 * 80**3, WORLD, dim=2)


@pytest.mark.ranks
def test_the_smallest_node_sets_each_share(monkeypatch):
    give_memory(monkeypatch, 10**6 * (1 + WORLD.rank), node=f"node{WORLD.rank}")
    require_mesh_fits(1000 * WORLD.size, WORLD)
    with pytest.raises(InputError, match=f"limit is {WORLD.size},000 cells"):
        require_mesh_fits(1000 * WORLD.size + 1, WORLD)


def test_indices_limit_a_machine_with_ample_memory(monkeypatch):
    give_memory(monkeypatch, 2**50)
    with pytest.raises(InputError, match="limit is 178,956,970 cells"):
        require_mesh_fits(10**9, MPI.COMM_SELF)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({}, 1024000),
        (
            {
                "proc/self/cgroup": "0::/job/step\n",
                "sys/fs/cgroup/job/step/memory.max": "max\n",
                "sys/fs/cgroup/job/memory.max": "9000\n",
                "sys/fs/cgroup/job/memory.current": "5000\n",
                "sys/fs/cgroup/job/memory.stat": "anon 4700\ninactive_file 200\nactive_file 100\n",
            },
            4300,
        ),
        (
            {
                "proc/self/cgroup": "5:cpu:/\n4:memory:/seen/from/the/host\n",
                "sys/fs/cgroup/memory/memory.limit_in_bytes": "9000\n",
                "sys/fs/cgroup/memory/memory.usage_in_bytes": "2000\n",
                "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 500\n",
            },
            7500,
        ),
    ],
)
def test_free_memory_heeds_control_groups(tmp_path, files, expected):
    for name, text in {"proc/meminfo": "MemTotal: 2000 kB\nMemAvailable: 1000 kB\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_memory(tmp_path) == expected
