"""The commands: solve, check, list, new and reproduce. Each returns whether it succeeded."""

import argparse
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from pdeopt_fletcher.analysis.report import Report
from pdeopt_fletcher.analysis.solved import require_controls
from pdeopt_fletcher.cli import report
from pdeopt_fletcher.cli.arguments import (
    SOLVER_OPTIONS,
    YIELDING_FLAGS,
    HelpShown,
    Parser,
    add_bound_options,
    add_solver_options,
)
from pdeopt_fletcher.cli.loading import ProblemFile, built_in, first_line
from pdeopt_fletcher.cli.petsc_arguments import option_names
from pdeopt_fletcher.cli.report import say
from pdeopt_fletcher.core import profiling
from pdeopt_fletcher.core.errors import InputError, WriteError
from pdeopt_fletcher.core.parallel import anywhere, shared_errors
from pdeopt_fletcher.core.status import Status
from pdeopt_fletcher.fem.statement.validation import require_real_scalars
from pdeopt_fletcher.mesh import describe_mesh, require_mesh_fits
from pdeopt_fletcher.run.checks import check_derivatives
from pdeopt_fletcher.run.options import Options, suggestion
from pdeopt_fletcher.run.result import Result
from pdeopt_fletcher.run.solve import claim_destinations, estimate_threshold, run
from pdeopt_fletcher.run.storage import files, results
from pdeopt_fletcher.version import __version__

_USAGE = """\
usage: [mpirun -n N] python -m pdeopt_fletcher COMMAND [options] [PETSc options]

  PROBLEM          solve a built-in problem or a .py file; PROBLEM --help lists its options
  check PROBLEM    run Taylor and adjoint tests on its derivatives
  list             show the built-in problems
  new NAME         write NAME.py, a working problem to edit; --transient for one in time
  reproduce        run the tables of the paper
  --version        show the release"""


def dispatch(arguments: list[str], for_petsc: list[str]) -> bool:
    """Run the command that the first argument names."""
    world = MPI.COMM_WORLD
    command, rest = (arguments[0], arguments[1:]) if arguments else ("", [])
    if command in ("-h", "--help", "help", "--version"):
        say(__version__ if command == "--version" else _USAGE)
        return True
    if not command or command.startswith("-"):
        raise InputError(f"name a problem or a command first\n{_USAGE}")
    require_real_scalars()
    try:
        match command:
            case "list":
                Parser("list", description="Show the built-in problems.").parse(rest)
                say("\n".join(f"{name:21}{first_line(path)}" for name, path in built_in().items()))
            case "new":
                _new(world, rest)
            case "check":
                return _check(rest, for_petsc)
            case "reproduce":
                from pdeopt_fletcher.cli.reproduce.command import reproduce

                _refuse_unread(world, option_names(for_petsc), [])
                return reproduce(rest)
            case _:
                return _solve(command, rest, for_petsc)
        _refuse_unread(world, option_names(for_petsc), [])
    except HelpShown:
        pass
    return True


def _new(comm: MPI.Intracomm, arguments: list[str]) -> None:
    parser = Parser("new", description="Write a working problem file to edit.")
    parser.add_argument("name", help="the file's name; .py is added if it is missing")
    parser.add_argument("--transient", action="store_true", help="a time-dependent problem")
    values = parser.parse(arguments)
    path = Path(values.name.removesuffix(".py") + ".py")
    template = Path(__file__).with_name("template_transient.py" if values.transient else "template.py")
    with shared_errors(comm, f"cannot write {path}"):
        if comm.rank == 0:
            if path.exists():
                raise InputError("it exists already")
            files.require_folder(path.parent)
            files.write_text(path, template.read_text(encoding="utf-8"))
    say(f"Wrote {path}. Solve it with: python -m pdeopt_fletcher {path}")


def _parse(
    command: str, source: ProblemFile, arguments: list[str], *, solving: bool
) -> tuple[argparse.Namespace, list[str]]:
    """Return the options of a command on one problem, and the flags that it takes."""
    solver = Parser(command)
    add_bound_options(solver)
    add_solver_options(solver)
    parser = Parser(
        command,
        description=source.description,
        usage="%(prog)s [options] [PETSc options]",
        epilog="PETSc options have one dash, and the prefixes -state_, -augmented_ and -control_.",
    )
    source.add_options(parser, [flag for flag in solver.flags if flag not in YIELDING_FLAGS])
    add_bound_options(parser)
    if solving:
        add_solver_options(parser)
    return parser.parse(arguments), parser.flags


def _build(source: ProblemFile, arguments: argparse.Namespace) -> Any:
    parameters = source.parameters(arguments)
    if isinstance(cells := parameters.get("cells"), int) and cells > 0:
        require_mesh_fits(cells, MPI.COMM_WORLD, dim=1)
    if source.is_built_in and not 0 <= parameters.get("alpha", 0) < math.inf:
        raise InputError(f"--alpha must be finite and not negative, not {parameters['alpha']}")
    for name, flag in source.renamed.items():
        say(f"Note: the problem's parameter {name} is set by {flag}, as the solver has an option of that name.")
    say(f"Building {source.name} and compiling its forms, which is slow only the first time ...")
    problem = source.build(**parameters)
    for attribute, given, flags in (
        ("bounds", (arguments.lower, arguments.upper), "--lower and --upper bound controls"),
        (
            "state_bounds",
            (arguments.state_lower, arguments.state_upper),
            "--state-lower and --state-upper bound states",
        ),
    ):
        if given == (None, None):
            continue
        if not getattr(problem, attribute, None):
            raise InputError(f"{flags}, and {source.name} has none")
        pairs = getattr(problem, attribute)
        pairs = [tuple(own if new is None else new for own, new in zip(pair, given, strict=True)) for pair in pairs]
        setattr(problem, attribute, pairs)
    return problem


def _refuse_lookalikes(names: list[str], flags: list[str]) -> None:
    for name in names:
        if (flag := f"--{name.split('=')[0].replace('_', '-')}") in flags:
            raise InputError(f"unknown option -{name}; did you mean {flag}?")


def _refuse_unread(comm: MPI.Intracomm, names: list[str], flags: list[str]) -> None:
    database = PETSc.Options()
    for name in names:
        if not anywhere(comm, database.used(name)):
            hint = suggestion(f"--{name}", flags) or "; the solvers' prefixes are -state_, -augmented_ and -control_"
            raise InputError(f"unknown option -{name}: no PETSc object of this run reads it{hint}")


def _check(arguments: list[str], for_petsc: list[str]) -> bool:
    if not arguments or arguments[0].startswith("-"):
        parser = Parser("check", description="Run Taylor and adjoint tests on a problem's derivatives.")
        parser.add_argument("problem", help="a built-in problem or a .py file, followed by its options")
        parser.parse(arguments)
        raise InputError("name the problem first: check PROBLEM [options]")
    source = ProblemFile(arguments[0])
    values, flags = _parse(f"check {arguments[0]}", source, arguments[1:], solving=False)
    _refuse_lookalikes(option_names(for_petsc), flags)
    outcome = check_derivatives(_build(source, values))
    _refuse_unread(MPI.COMM_WORLD, option_names(for_petsc), flags)
    say(str(outcome))
    return outcome.passed


def _solve(name: str, arguments: list[str], for_petsc: list[str]) -> bool:
    world, source = MPI.COMM_WORLD, ProblemFile(name)
    values, flags = _parse(name, source, arguments, solving=True)
    names = option_names(for_petsc)
    _refuse_lookalikes(names, flags)
    keywords = {key: getattr(values, key) for key in SOLVER_OPTIONS if getattr(values, key) is not None}
    if values.paper:
        keywords = source.paper_options | keywords
        if values.step == "split" and values.hessian is None:
            keywords.pop("hessian", None)
    # Every error that can be found before the wait.
    options = Options.from_keywords(keywords | {"verbose": not values.quiet})
    with claim_destinations(world, options):
        if values.json is not None:
            files.require_writable(world, Path(values.json))
        return _build_and_run(source, options, values, partial(_refuse_unread, names=names, flags=flags))


def _build_and_run(
    source: ProblemFile, options: Options, values: argparse.Namespace, refuse_unread: Callable[[MPI.Intracomm], None]
) -> bool:
    world = MPI.COMM_WORLD
    if values.profile:
        profiling.begin()
    problem = _build(source, values)
    if values.posterior:
        require_controls(problem, "--posterior")
    label: dict[str, object] = {"name": source.name, "parameters": source.parameters(values)}
    label |= {side: getattr(values, side) for side in ("lower", "upper", "state_lower", "state_upper")}
    if hasattr(problem, "mesh"):
        label["mesh"] = describe_mesh(problem.mesh)
        say(f"Mesh: {label['mesh']}")
    after_start = partial(refuse_unread, problem.comm)
    if problem.comm.size == world.size:
        return _run(problem, options, values, label, after_start)
    success = False
    with shared_errors(world):  # a problem that lives on one process is left to rank 0
        if world.rank == 0:
            success = _run(problem, options, values, label, after_start)
    return world.bcast(success)


def _uncertainty(problem: Any, result: Result, label: dict[str, object], output: str | None) -> dict[str, Any]:
    uncertainty = Report(problem)
    say(report.uncertainty(uncertainty.summary["posterior"]))
    if output is not None:
        results.write_folder(problem, Path(output), result, label, uncertainty.write)
    return uncertainty.summary


def _run(
    problem: Any,
    options: Options,
    values: argparse.Namespace,
    label: dict[str, object],
    after_start: Callable[[], None],
) -> bool:
    rescue = Path(f"{label['name']}.checkpoint")
    failures = []
    try:
        result = run(problem, options, rescue=rescue, label=label, after_start=after_start, owns_process=True)
    except WriteError as error:
        result, failures = error.result, [str(error)]
    say(report.summary(result, problem.constraint_values(), problem.control_values()))
    if values.profile:
        say(report.profile())
    document = results.summary(problem, result, label)
    if values.threshold and result.success:
        document["threshold"] = estimate_threshold(problem, metric=str(result.options["metric"]))
        say(f"The threshold sigma* is about {document['threshold']:.4g}.")
    if values.posterior and result.success:
        try:
            document |= _uncertainty(problem, result, label, values.output)
        except InputError as error:
            failures.append(f"the solve has converged, but there is no posterior: {error}")
    if values.json is not None:
        try:
            with shared_errors(problem.comm, f"cannot write {values.json}"):
                if problem.comm.rank == 0:
                    files.write_text(Path(values.json), results.to_json(document))
        except InputError as error:
            failures.insert(0, str(error))
    if failures:
        raise InputError("; ".join(failures))
    if values.output is not None:
        say(f"The results are in {values.output}.")
    if result.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
        remedy = "Repeat the command" if options.resume_if_present else "Add --resume to the same command"
        say(f"The checkpoint is {options.checkpoint_path or rescue}. {remedy} to go on.")
    return result.success
