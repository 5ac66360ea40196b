"""PETSc log stages and events, which `--profile` and `-log_view` report."""

from mpi4py import MPI  # noqa: F401  (MPI must be loaded before PETSc)
from petsc4py import PETSc

# The events do not nest, so their times add up.
ASSEMBLY = PETSc.Log.Event("FormAssembly")
SETUP = PETSc.Log.Event("StateSetUp")
STATE_SOLVE = PETSc.Log.Event("StateSolve")
PRODUCT = PETSc.Log.Event("SparseProduct")
CONTROL_SOLVE = PETSc.Log.Event("ControlSolve")
REDUCTION = PETSc.Log.Event("FusedReduction")
