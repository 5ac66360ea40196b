"""The options of the commands."""

import argparse
import re
from typing import Any, NoReturn

from mpi4py import MPI

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.run.options import CHOICES, suggestion


class HelpShown(Exception):
    """The help has been printed, and there is nothing left to do."""


class Parser(argparse.ArgumentParser):
    """Raises `InputError`, prints on rank 0 only, and takes no abbreviations."""

    def __init__(self, command: str, **keywords: Any) -> None:
        super().__init__(
            prog=f"python -m pdeopt_fletcher {command}",
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            **keywords,
        )

    @property
    def flags(self) -> list[str]:
        """Every option, with its dashes."""
        return list(self._option_string_actions)

    def parse(self, arguments: list[str]) -> argparse.Namespace:
        """Parse all arguments, and name the nearest option for one that is unknown."""
        values, unknown = self.parse_known_args(arguments)
        if unknown:
            word = unknown[0].split("=")[0]
            kind = "unknown option" if word.startswith("-") else "unexpected argument"
            raise InputError(f"{kind} {word}{suggestion(word, self.flags) or '; --help lists the options'}")
        return values

    def error(self, message: str) -> NoReturn:
        raise InputError(message + _number_hint(message))

    def print_help(self, file: Any = None) -> None:
        if MPI.COMM_WORLD.rank == 0:
            super().print_help(file)

    def exit(self, status: int = 0, message: str | None = None) -> NoReturn:
        raise HelpShown


def _number_hint(message: str) -> str:
    """Name the cause if argparse has refused a number as another language or a typeset page writes it."""
    refused = re.search(r"invalid (?:int|float|number) value: '(.*)'", message)
    if refused and "," in refused[1]:
        return "; write a decimal point instead of a comma, and no separator of thousands"
    if refused and re.search("[−–—]", refused[1]):
        return "; its minus sign is a typeset one: type a hyphen"
    return ""


_METHOD = {
    "paper": (
        bool,
        "the paper's configuration: Euclidean metric, TRON on B, its sigma and its stopping test",
    ),
    "step": (str, "split (the default for a PDE), or full: TRON on B in all variables"),
    "metric": (str, "of the penalty (default: l2)"),
    "hessian": (str, "approximation of the penalty's Hessian; b1 implies the full step (default: b2)"),
    "augmented": (str, "solver of the augmented systems (default: lnlq)"),
    "termination": (str, "rule that ends an augmented solve (default: error; with --paper, residual)"),
    "eta": (float, "its tolerance, which tightens as needed (default: 0.1; with --paper 1e-8, and fixed)"),
    "sigma": (float, "first penalty parameter (default: estimated)"),
    "fixed_sigma": (bool, "keep sigma from adapting"),
    "rho": (float, "weight of the quadratic term (default: 0)"),
    "delta": (float, "first regularisation (default: only if the Jacobian is rank deficient)"),
    "delta_min": (float, "floor of the regularisation (default: 1e-7)"),
    "operators": (str, "keep sparse blocks, or apply form actions (default: assembled)"),
    "state_solver": (str, "(default: auto, by the matrix, its size and the work counted in the run)"),
    "feedback": (str, "let the control feed back on the state in the linear solves (default: auto, where it pays)"),
}
_STOPPING = {
    "tol": (float, "on infeasibility and optimality (default: 1e-8, or 1e-6 for a shape)"),
    "max_iterations": (int, "(default: 500 for the split step, 1000 for the full step)"),
    "time_limit": (float, "in seconds; the run then leaves a checkpoint"),
}
SOLVER_OPTIONS = [*_METHOD, *_STOPPING, "output", "checkpoint", "resume", "resume_if_present"]
YIELDING_FLAGS = ("--state-lower", "--state-upper")  # a parameter of a problem that has such a name keeps it


def add_bound_options(parser: Parser) -> None:
    """Add --lower and --upper, and the same for the state."""
    group = parser.add_argument_group("bounds, which replace the problem's own")
    group.add_argument("--lower", type=float, metavar="L", help="lower bound on every control")
    group.add_argument("--upper", type=float, metavar="U", help="upper bound on every control")
    parser.set_defaults(state_lower=None, state_upper=None)
    for flag, side in zip(YIELDING_FLAGS, ("lower", "upper"), strict=True):
        if flag not in parser.flags:
            group.add_argument(flag, type=float, metavar=side[0].upper(), help=f"{side} bound on every state")


def add_solver_options(parser: Parser) -> None:
    """Add the options of a solve. One that is not given is None."""
    for title, options in (("method", _METHOD), ("stopping", _STOPPING)):
        group = parser.add_argument_group(title)
        for name, (kind, text) in options.items():
            flag = f"--{name.replace('_', '-')}"
            if kind is bool:
                group.add_argument(flag, action="store_true", default=None, help=text)
            else:
                metavar = None if name in CHOICES else name[0].upper()
                group.add_argument(flag, type=kind, choices=CHOICES.get(name), metavar=metavar, help=text)
    group = parser.add_argument_group("results")
    group.add_argument("--json", metavar="FILE", help="write the summary")
    group.add_argument("--output", metavar="DIR", help="write fields, history, summary, picture and checkpoint")
    group.add_argument("--checkpoint", metavar="FILE", help="save every iterate here")
    group.add_argument(
        "--resume",
        nargs="?",
        const=True,
        metavar="FILE",
        help="go on from this run's checkpoint, or from FILE",
    )
    group.add_argument(
        "--resume-if-present",
        action="store_true",
        default=None,
        help="the same, but start afresh if there is no checkpoint yet: for jobs that are requeued",
    )
    group.add_argument("--threshold", action="store_true", help="estimate the threshold sigma* at the solution")
    group.add_argument(
        "--posterior",
        action="store_true",
        help="print standard errors; with --output, write the variance and the spectrum too",
    )
    group.add_argument("--profile", action="store_true", help="print where the time went")
    group.add_argument("--quiet", action="store_true", help="leave out the iteration table")
