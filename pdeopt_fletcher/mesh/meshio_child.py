"""A script that reads one file with meshio: python meshio_child.py FILE FORMAT RESULT SECONDS.

meshio prints, exits, loops for ever on some truncated files, and loads HDF5 libraries of its own. In a process
of its own, none of that reaches a run. The script imports nothing of the package, and so does not start MPI.
"""

import pickle
import resource
import sys
from pathlib import Path


def _read(path: str, file_format: str) -> object:
    """Return the mesh in plain types, or the reason why it cannot be read."""
    try:
        import meshio
        import numpy as np

        mesh = meshio.read(path, file_format)
        return {
            "points": np.array(mesh.points, dtype=float),
            "cells": [(block.type, np.array(block.data)) for block in mesh.cells],
            "data": {name: list(map(np.array, arrays)) for name, arrays in mesh.cell_data.items()},
            "sets": {
                name: [np.array([] if rows is None else rows, dtype=int) for rows in blocks]
                for name, blocks in mesh.cell_sets.items()
            },
        }
    except ModuleNotFoundError as error:
        return f"that needs the package {error.name}: pip install {error.name}"
    except SystemExit:
        return "it is damaged, or in another format"
    except Exception as error:
        return f"it is truncated, damaged or of a kind that meshio lacks ({type(error).__name__}: {error})"


if __name__ == "__main__":
    source, kind, result, seconds = sys.argv[1:]
    if resource.getrlimit(resource.RLIMIT_CPU)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_CPU, (int(seconds), int(seconds)))
    Path(result).write_bytes(pickle.dumps(_read(source, kind)))
