"""The syntax of Abaqus input: keyword lines, and the lines of data under them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.contents import Neighbours
from pdeopt_fletcher.mesh.source import normal_name
from pdeopt_fletcher.mesh.streams import parse_numbers

_FLAGS = re.IGNORECASE | re.MULTILINE
_COMMENT = re.compile(r"^[ \t]*\*\*.*\n?", _FLAGS)
# A keyword line that ends in a comma goes on if parameters follow, and not data.
_MORE = r"(?:,[ \t]*\n(?=[ \t]*(?:[a-z][a-z ]*=|(?:generate|internal|unsorted)[ \t]*(?:,|$)))|.)*"
_KEYWORD = re.compile(rf"^[ \t]*\*({_MORE})", _FLAGS)
# The rest of the line stays, for the parameters after the name.
_INCLUDE = re.compile(
    rf"^(?P<keep>[ \t]*\*(?:include|node|element|elset)[ \t]*(?=,){_MORE}?"
    rf'(?<=[,\s])inp(?:ut?)?[ \t]*=[ \t]*(?P<name>"[^"\n]*"|[^,\n]*){_MORE})',
    _FLAGS,
)
_FIELD = re.compile(r'(?:"[^"]*"|[^,\n])+')


def fields(text: str) -> list[str]:
    """Split text at line ends and at commas outside quotes."""
    return [word for field in _FIELD.findall(text) if (word := normal_name(field))]


@dataclass(frozen=True)
class Card:
    """A keyword with its parameters and its data.

    Attributes:
        keyword: The keyword in capitals, with no blanks.
        parameters: The values by such names.
        data: The lines below.
    """

    keyword: str
    parameters: dict[str, str]
    data: str

    def get(self, name: str) -> str | None:
        """Return the value of a parameter, whose name may be cut short."""
        return next((value for key, value in self.parameters.items() if name.startswith(key) and len(key) > 2), None)

    def require(self, name: str) -> str:
        """Return the value of a parameter that must be given."""
        if not (value := self.get(name)):
            raise InputError(f"*{self.keyword} has no {name}=")
        return value

    def numbers(self, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        """Return all numbers of the data, and how many each line has that is not blank."""
        text = self.data
        if dtype is float:
            # A blank field is zero, and Fortran may write an exponent with D.
            text = re.sub(r",(?=[ \t]*,)", ",0", text)
            text = re.sub(r"[dD](?=[-+]?\d)", "e", text) if "d" in text or "D" in text else text
        data = text.replace(",", " ").encode()
        counts = np.fromiter((len(line.split()) for line in data.splitlines()), dtype=int)
        values = parse_numbers(data, dtype, f"*{self.keyword}")
        if len(values) != counts.sum():
            raise InputError(f"*{self.keyword} has numbers with no comma between them")
        return values, counts[counts > 0]

    def table(self, dtype: type, width: int) -> np.ndarray:
        """Return the first numbers of each line, with zeros for those that it lacks."""
        values, counts = self.numbers(dtype)
        columns = np.arange(width)
        return np.where(
            columns < counts[:, None], values.take((counts.cumsum() - counts)[:, None] + columns, mode="clip"), 0
        )


def cards(text: str, neighbours: Neighbours) -> Iterator[Card]:
    """Yield the cards of a file, with those of the files that it includes."""
    _, *parts = _KEYWORD.split(_COMMENT.sub("", neighbours.expand(text, _INCLUDE)))
    card = None
    for line, data in zip(parts[::2], parts[1::2], strict=True):
        keyword, *rest = [field.partition("=") for field in fields(line) or [""]]
        parameters = {"".join(key.upper().split()): value.strip() for key, _, value in rest}
        following = Card("".join(keyword[0].upper().split()), parameters, data)
        if following.keyword == "INCLUDE":
            following.require("INPUT")
            # An included file may go on with the data of the card before.
            card = card and Card(card.keyword, card.parameters, card.data + data)
            continue
        if card:
            yield card
        card = following
    if card:
        yield card
