"""Problem files: finding them, running them, and turning their parameters into options."""

import argparse
import ast
import contextlib
import importlib.util
import inspect
import math
import re
import sys
import types
import typing
from collections.abc import Callable
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

from pdeopt_fletcher.cli.arguments import Parser
from pdeopt_fletcher.cli.guard import guarded
from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.core.resources import bundled
from pdeopt_fletcher.run.options import suggestion

_MODULE = "pdeopt_fletcher_problem"
_DESTINATION = "parameter "  # keeps a parameter apart from a solver option of the same name


def built_in() -> dict[str, Path]:
    """Return the files of the built-in problems, by name."""
    return {path.stem.replace("_", "-"): path for path in sorted(bundled("problems").glob("[!_]*.py"))}


def first_line(path: Path) -> str:
    """Return the first line of a file's docstring, without running the file."""
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


def _source(path: Path) -> str:
    """Decode a problem file as Python does, and name its encoding if that fails."""
    data = path.read_bytes()
    if b"\0" in data[:64]:
        encoding = "UTF-32" if b"\0\0\0" in data[:64] else "UTF-16"
        raise InputError(f"{path} is saved as {encoding}, which Python cannot read: save it as UTF-8")
    try:
        return importlib.util.decode_source(data)
    except (SyntaxError, UnicodeDecodeError) as error:
        lines = enumerate(data.splitlines(), start=1)
        number = next((k for k, line in lines if line.decode(errors="ignore").encode() != line), None)
        if number is None:
            raise InputError(f"{path}: {error}") from None
        raise InputError(f"{path}, line {number}: the text is in a legacy encoding: save the file as UTF-8") from None


class ProblemFile:
    """A file with a function `build` that returns a problem, and perhaps a dictionary `PAPER`. Collective."""

    def __init__(self, name: str) -> None:
        problems = built_in()
        self.is_built_in = name.replace("_", "-") in problems
        self.path = problems[name.replace("_", "-")] if self.is_built_in else Path(name)
        self.name = name if self.is_built_in else self.path.stem
        module = guarded(lambda: self._import(name, list(problems)), self.path)
        self._build, self.description = module.build, module.__doc__
        self.paper_options: dict[str, Any] = dict(getattr(module, "PAPER", {}))
        self.renamed: dict[str, str] = {}

    def _import(self, name: str, known: list[str]) -> types.ModuleType:
        if self.path.suffix.lower() != ".py":
            hint = suggestion(name, [*known, "list", "new", "check", "reproduce"])
            hint = f"; did you mean '{name}.py'?" if Path(f"{name}.py").is_file() else hint
            raise InputError(f"unknown problem '{name}'{hint or '.'} Give a .py file, or one of: {', '.join(known)}")
        if not self.path.is_file():
            raise InputError(f"there is no problem file {name}")
        loader = SourceFileLoader(_MODULE, str(self.path))
        specification = importlib.util.spec_from_file_location(_MODULE, self.path, loader=loader)
        assert specification is not None
        module = sys.modules[_MODULE] = importlib.util.module_from_spec(specification)
        if not self.is_built_in:
            sys.path.insert(0, str(self.path.resolve().parent))  # for the modules beside it
        # Compiled afresh: Python's cache misses an edit within one second that keeps the file's size.
        exec(compile(_source(self.path), self.path, "exec"), vars(module))
        if not callable(getattr(module, "build", None)):
            raise InputError(
                f"{name} must define build(...), which returns a ControlProblem; `new NAME` writes an example"
            )
        return module

    def add_options(self, parser: Parser, reserved: list[str]) -> None:
        """Add an option for each parameter of `build`, with the help that its docstring gives."""
        summary, _, documented = (inspect.getdoc(self._build) or "").partition("Args:")
        group = parser.add_argument_group("problem", summary.strip().replace("%", "%%"))
        hints: dict[str, Any] = {}
        with contextlib.suppress(Exception):  # annotations may name what only a type checker imports
            hints = typing.get_type_hints(self._build)
        for name, parameter in inspect.signature(self._build).parameters.items():
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            flag = f"--{name.replace('_', '-')}"
            if flag in reserved:
                flag = self.renamed[name] = f"--problem-{flag[2:]}"
            required, default = parameter.default is parameter.empty, parameter.default
            described = re.search(rf"^\s*{re.escape(name)}(?: \(.*\))?: (.*)$", documented, re.MULTILINE)
            text = (described[1] if described else "") + (
                "" if required or default is None else f" (default: {default})"
            )
            keywords = _conversion(name, hints.get(name), None if required else default)
            flags = dict.fromkeys([flag, flag if name in self.renamed else f"--{name}"])
            group.add_argument(
                *flags,
                dest=_DESTINATION + name,
                required=required,
                default=default,
                help=text.replace("%", "%%"),
                **keywords,
            )

    def parameters(self, arguments: argparse.Namespace) -> dict[str, Any]:
        """Return the values of the parameters of `build`."""
        values = vars(arguments).items()
        return {name.removeprefix(_DESTINATION): value for name, value in values if name.startswith(_DESTINATION)}

    def build(self, **parameters: Any) -> Any:
        """Build the problem."""

        def checked() -> Any:
            problem = self._build(**parameters)
            if not hasattr(problem, "linearizations"):
                raise InputError(f"build() in {self.path} must return a ControlProblem, not {type(problem).__name__}")
            return problem

        return guarded(checked, self.path)


def _conversion(name: str, annotation: Any, default: Any) -> dict[str, Any]:
    """Return the argparse keywords that read a value like the annotation or, without one, the default."""
    if typing.get_origin(annotation) is typing.Literal:
        choices = typing.get_args(annotation)
        return {"type": type(choices[0]), "choices": choices}
    union = typing.get_origin(annotation) in (types.UnionType, typing.Union)
    kinds = typing.get_args(annotation) if union else [annotation or type(default)]
    if bool in kinds:
        return {"action": argparse.BooleanOptionalAction}
    readers: dict[type, Callable[[str], Any]] = {float: number, int: int, str: str, Path: Path}
    reader = next((reader for kind, reader in readers.items() if kind in kinds), _literal)
    # A default of 1 is as likely to be a physical constant as a count.
    return {
        "type": _literal_number if reader is int and not annotation and name != "cells" else reader,
        "metavar": name.upper(),
    }


def number(text: str) -> float:
    """Read a float other than NaN."""
    if math.isnan(value := float(text)):
        raise ValueError(text)
    return value


def _literal_number(text: str) -> float:
    try:
        return int(text)
    except ValueError:
        return number(text)


_literal_number.__name__ = "number"  # argparse shows it


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text
