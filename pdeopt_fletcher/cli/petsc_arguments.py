"""Telling PETSc's options from ours, and refusing those that nothing reads."""

import re

_OPTION = re.compile(r"-[A-Za-z]")
_NUMBER = re.compile(r"-(inf(inity)?$|[\d.,])", re.IGNORECASE)

# PETSc reads these as it ends, or only if there is cause.
_READ_LATE = (
    "log_",
    "options_",
    "memory_view",
    "malloc_",
    "objects_dump",
    "citations",
    "mpidump",
    "on_error_",
)


def split_arguments(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Return our arguments and PETSc's, which are those with a single dash, and their values."""
    own: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for argument in arguments:
        negative = _NUMBER.match(argument)
        if _OPTION.match(argument) and argument != "-h" and not negative:
            petsc.append(argument)
            takes_value = True
            continue
        if takes_value and (negative or not argument.startswith("-")):
            petsc.append(argument)
        elif negative and own and own[-1].startswith("--") and "=" not in own[-1]:
            own[-1] += f"={argument}"  # argparse takes -1e-3 for an option
        else:
            own.append(argument)
        takes_value = False
    return own, petsc


def option_names(petsc: list[str]) -> list[str]:
    """Return the names, without the dash, of the options that PETSc should have read once a solve has begun."""
    names = (argument[1:] for argument in petsc if _OPTION.match(argument) and not _NUMBER.match(argument))
    return [name for name in names if not name.startswith(_READ_LATE)]
