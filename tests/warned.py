"""Checking the warnings of a block, which rank 0 alone gives."""

import re
import warnings
from contextlib import contextmanager

from mpi4py import MPI


@contextmanager
def warned(pattern):
    """Expect a warning that matches, or with None no warning."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    messages = [str(each.message) for each in caught if each.category is UserWarning]
    if pattern is None or MPI.COMM_WORLD.rank > 0:
        assert messages == []
    else:
        assert any(re.search(pattern, message) for message in messages), messages
