"""The `reproduce` command: every run behind the paper's tables."""

import argparse
import itertools
from pathlib import Path

from mpi4py import MPI
from tqdm import tqdm

from pdeopt_fletcher.cli.arguments import Parser
from pdeopt_fletcher.cli.loading import ProblemFile
from pdeopt_fletcher.cli.report import say
from pdeopt_fletcher.cli.reproduce.paper_tables import DELTA_TABLE, ETAS, RULES
from pdeopt_fletcher.cli.reproduce.report import TITLES, Run, markdown, write_reports
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.parallel import anywhere, describe, shared_errors
from pdeopt_fletcher.core.status import Status
from pdeopt_fletcher.run.options import Options
from pdeopt_fletcher.run.solve import solve
from pdeopt_fletcher.run.storage.results import claim_folder, folder_context

_PAPER_CELLS = {"burgers": 512, "inverse-poisson": 32, "poisson-boltzmann": 100}
_QUICK_CELLS = {"burgers": 64, "inverse-poisson": 16, "poisson-boltzmann": 24}


def reproduce(arguments: list[str]) -> bool:
    """Run the tables, write the reports, and tell whether every run converged. Collective."""
    parser = Parser("reproduce", description="Run the four tables of the paper, and set our figures beside its own.")
    parser.add_argument("--quick", action="store_true", help="coarser meshes than the paper's")
    parser.add_argument(
        "--output", type=Path, default=Path("reproduction"), metavar="DIR", help="(default: reproduction)"
    )
    parser.add_argument("--max-iterations", type=int, metavar="K", help="of each run (default: 1000)")
    values = parser.parse(arguments)
    Options(max_iterations=values.max_iterations)
    with claim_folder(MPI.COMM_WORLD, values.output):
        return _run_tables(MPI.COMM_WORLD, values)


def _run_tables(world: MPI.Intracomm, values: argparse.Namespace) -> bool:
    runs = [Run(name, rule, eta, weighted) for (name, weighted), rule, eta in itertools.product(TITLES, RULES, ETAS)]
    runs += [Run(name) for name in DELTA_TABLE]
    say("Compiling forms as they are needed, which is slow only the first time ...")
    for run in (progress := tqdm(runs, unit="run", disable=world.rank > 0)):
        progress.set_description(run.problem)
        _execute(run, quick=values.quick, max_iterations=values.max_iterations)
        if anywhere(world, run.status == Status.INTERRUPTED):
            break
    progress.close()
    say(markdown(runs, quick=values.quick))
    with shared_errors(world, folder_context(values.output)):
        if world.rank == 0:
            write_reports(values.output, runs, quick=values.quick)
    say(f"The tables and the plot are in {values.output}.")
    return all(run.status == Status.CONVERGED for run in runs)


def _execute(run: Run, *, quick: bool, max_iterations: int | None) -> None:
    try:
        source = ProblemFile(run.problem)
        parameters = {"cells": (_QUICK_CELLS if quick else _PAPER_CELLS)[run.problem]} if run.rule else {}
        if run.weighted:
            parameters["weight"] = parameters["cells"]
        settings = {"eta": run.eta, "termination": run.rule} if run.rule else {}
        with source.build(**parameters) as problem:
            run.result = solve(problem, paper=True, max_iterations=max_iterations, **source.paper_options, **settings)
        run.status = run.result.status.value
    except (InputError, ArithmeticError, RuntimeError) as error:
        run.status = describe(error)
