"""Jobs that share a cache neither wait for each other nor spoil each other's work."""

import pytest
import ufl
from dolfinx import fem, jit
from mpi4py import MPI

from pdeopt_fletcher import box_mesh
from pdeopt_fletcher.fem.assembly.form_cache import cached_folder

OPTIONS = {"scalar_type": float}


@pytest.fixture
def length():
    return 1 * ufl.dx(box_mesh(2, [0], [3], comm=MPI.COMM_SELF))


def value(form, cache):
    folder = cached_folder(form, OPTIONS, {"cache_dir": cache})
    before = sorted(cache.rglob("*"))
    compiled = fem.form(form, dtype=float, jit_options={"cache_dir": folder, "timeout": 1})
    assert sorted(cache.rglob("*")) == before
    return fem.assemble_scalar(compiled)


def test_a_lock_of_ffcx_is_neither_broken_nor_waited_for(length, tmp_path):
    fem.form(length, dtype=float, jit_options={"cache_dir": tmp_path})
    assert cached_folder(length, OPTIONS, {"cache_dir": tmp_path}) == tmp_path
    (lock,) = tmp_path.glob("*.c")
    lock.with_suffix(".c.cached").unlink()
    lock.write_text("still compiling")
    assert value(length, tmp_path) == pytest.approx(3)
    assert lock.read_text() == "still compiling"


def test_another_job_finishes_first(length, tmp_path, monkeypatch):
    def overtaken(*arguments):
        monkeypatch.undo()
        assert value(length, tmp_path) == pytest.approx(3)
        return jit.ffcx_jit(*arguments)

    monkeypatch.setattr(jit, "ffcx_jit", overtaken)
    assert value(length, tmp_path) == pytest.approx(3)
    assert len(list(tmp_path.rglob("*.c"))) == 1


def test_a_failed_compilation_and_a_partial_clean_up_are_got_over(length, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "false")
    with pytest.raises(Exception, match="CompileError"):
        value(length, tmp_path)
    assert not list(tmp_path.rglob("*.c*"))
    monkeypatch.undo()
    assert value(length, tmp_path) == pytest.approx(3)
    next(tmp_path.rglob("*.so")).unlink()
    assert value(length, tmp_path) == pytest.approx(3)
