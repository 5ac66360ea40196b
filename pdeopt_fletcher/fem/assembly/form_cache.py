"""A cache of compiled forms that any number of jobs and nodes can share, as it has no locks.

FFCx's own lock does not name its owner, so a slow compiler cannot be told from a dead one. Here each
form is compiled in a private folder, which is renamed into place once it is complete. Jobs that need
the same form at once each compile it, and the first to finish publishes it.
"""

import shutil
import uuid
from pathlib import Path
from typing import Any

import ufl
from dolfinx import jit
from mpi4py import MPI

from pdeopt_fletcher.private import module_name


def cached_folder(form: ufl.Form, options: dict[str, Any], jit_options: dict[str, Any]) -> Path:
    """Return a `cache_dir` in which FFCx finds the form compiled, and compile it if there is none."""
    settings = jit.get_options(jit_options)
    module = module_name(form, options, settings)
    root: Path = settings["cache_dir"]
    if (root / f"{module}.c.cached").exists() and _is_complete(root, module):
        return root  # compiled by DOLFINx itself
    folder = root / "pdeopt_fletcher" / module
    if _is_complete(folder):
        return folder
    private = folder.with_name(f"unfinished_{uuid.uuid4().hex}")
    try:
        jit.ffcx_jit(MPI.COMM_SELF, form, options, jit_options | {"cache_dir": private})
        if folder.exists() and not _is_complete(folder):
            shutil.rmtree(folder, ignore_errors=True)  # a clean-up of old files took part of it
        try:
            private.rename(folder)
        except OSError:
            if not _is_complete(folder):
                raise
    finally:
        shutil.rmtree(private, ignore_errors=True)
    return folder


def _is_complete(folder: Path, module: str = "*") -> bool:
    return all(any(folder.glob(module + ending)) for ending in (".c.cached", ".c", ".*so"))
