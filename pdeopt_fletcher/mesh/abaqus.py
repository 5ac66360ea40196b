"""Abaqus input files, flat or with parts and an assembly.

meshio keeps only the last *Node, knows no instances, and gives sets to the wrong elements.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from pdeopt_fletcher.core.errors import InputError
from pdeopt_fletcher.mesh.abaqus_cards import Card, cards, fields
from pdeopt_fletcher.mesh.abaqus_elements import element_rows
from pdeopt_fletcher.mesh.abaqus_parts import Part, Selection
from pdeopt_fletcher.mesh.contents import Neighbours, plain_text
from pdeopt_fletcher.mesh.pieces import join
from pdeopt_fletcher.mesh.source import Group, Source

# These make or move nodes and elements.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")
_GLOBAL_SYSTEM = [0, 0, 0, 1, 0, 0, 0, 1, 0]

type _Members = list[tuple[Part | None, Selection]]


def _key(name: str) -> str:
    return name.replace('"', "").casefold()


def _unsupported(construct: str) -> InputError:
    return InputError(f"{construct} is not supported: write the mesh with all its nodes and elements listed in x, y, z")


class _Model:
    """What the cards so far have defined."""

    def __init__(self, *, by_meshio: bool) -> None:
        self._by_meshio = by_meshio
        self._outside = self._current = Part("")
        self._parts: dict[str, Part] = {}
        self._instances: dict[str, Part] = {}
        self._open: list[str] = []
        self._elements_outside = False
        # The spelling of each set's name. Those of *Elset are numbered before those of *Element.
        self._names: dict[str, dict[str, str]] = {"ELSET": {}, "ELEMENT": {}}

    def add(self, card: Card) -> None:
        """Take in a card. Most say nothing about the mesh."""
        match card.keyword:
            case "NODE":
                if (system := (card.get("SYSTEM") or "R").upper()) != "R":
                    raise _unsupported(f"*NODE with SYSTEM={system}")
                self._current.nodes.append(card.table(float, 4))
            case "ELEMENT":
                self._add_elements(card)
            case "ELSET":
                members = self._set(card)
                # Sets that name each other would grow without bound.
                members[:] = {
                    (part, id(each)): (part, each) for part, each in [*members, *self._members(card)]
                }.values()
            case "PART" | "INSTANCE" | "ASSEMBLY":
                self._enter(card)
            case "ENDPART" | "ENDINSTANCE" | "ENDASSEMBLY":
                self._open, self._current = self._open[:-1], self._outside
            case "SYSTEM":
                if (values := card.numbers(float)[0].tolist()) != _GLOBAL_SYSTEM[: len(values)]:
                    raise _unsupported("*SYSTEM")
            case keyword if keyword in _GENERATORS:
                raise _unsupported(f"*{keyword}")

    def source(self) -> Source:
        """Return the whole mesh, once all cards are in."""
        if self._open:
            raise InputError(f"the file is truncated: *{self._open[-1]} has no *END {self._open[-1]}")
        placed = self._placed()
        groups: dict[Part, dict[Group, list[Selection]]] = defaultdict(lambda: defaultdict(list))
        for group, owner, members in self._groups(placed):
            for part, selection in members:
                groups[part or owner][group].append(selection)
        word = "the instance" if self._instances else "the part"
        titles = {part: f"{word} {part.name}" for part in placed} | {self._outside: "the mesh outside parts"}
        if not any(part.elements for part in titles):
            raise InputError("it is not a Gmsh or XDMF mesh, and read as abaqus it has no cells")
        return join({title: part.source(groups[part]) for part, title in titles.items()})

    def _groups(self, placed: list[Part]) -> Iterator[tuple[Group, Part, _Members]]:
        """Yield the sets. A bare name is the assembly's set if it has one, and else those of all instances."""
        names = self._names["ELSET"] | {
            k: v for k, v in self._names["ELEMENT"].items() if k not in self._names["ELSET"]
        }
        spare = len(names)
        for number, (key, name) in enumerate(names.items(), start=1):
            owners = [part for part in placed if key in part.sets]
            bare = [self._outside] if key in self._outside.sets else owners
            aliases = {key, f'"{key}"'}
            if bare == owners and len(owners) == 1:
                aliases.add(f"{_key(owners[0].name)}.{key}")
                owners = []
            for part in bare:
                yield Group(number, name, frozenset(aliases)), part, part.sets[key]
            for part in owners:
                spare += 1
                full = f"{part.name}.{name}"
                yield Group(spare, full, frozenset([_key(full)])), part, part.sets[key]

    def _enter(self, card: Card) -> None:
        if self._current is not self._outside:
            raise InputError(f"*{self._open[-1]} {self._current.name} has no *END {self._open[-1]}")
        self._open.append(card.keyword)
        if card.keyword == "ASSEMBLY":
            return
        if card.get("INSTANCE") or card.get("LIBRARY"):
            raise _unsupported("an *INSTANCE from another analysis")
        # A lone part needs no name.
        name = (card.get("NAME") or "").strip('"')
        known = self._parts if card.keyword == "PART" else self._instances
        if _key(name) in known:
            raise InputError(f"*{card.keyword} defines {name!r} twice")
        known[_key(name)] = self._current = Part(name) if card.keyword == "PART" else self._instance(card, name)

    def _instance(self, card: Card, name: str) -> Part:
        part = card.require("PART")
        if _key(part) not in self._parts:
            raise InputError(f"the *INSTANCE {name} is of the part {part!r}, which the file does not define before it")
        values, counts = card.numbers(float)
        if len(counts) > 2 or (counts[:1] > 3).any() or (counts[1:] != 7).any() or not np.isfinite(values).all():
            raise InputError(
                f"the *INSTANCE {name} should have a line of 3 numbers to move it, then one of 7 to turn it"
            )
        lines = np.vstack([card.table(float, 7), np.zeros((2, 7))])
        return self._parts[_key(part)].copy(name, np.concatenate([lines[0, :3], lines[1]]))

    def _set(self, card: Card) -> _Members:
        """Return the set that a card adds to."""
        name = card.require("ELSET").strip('"')
        self._names[card.keyword].setdefault(_key(name), name)
        return self._current.sets.setdefault(_key(name), [])

    def _add_elements(self, card: Card) -> None:
        if card.get("FILE"):
            raise _unsupported("*ELEMENT with FILE=")
        self._elements_outside |= self._current is self._outside
        members = self._set(card) if card.get("ELSET") else []
        if (elements := element_rows(card, by_meshio=self._by_meshio)) and len(elements[1]):
            members.append((None, len(self._current.elements)))
            self._current.elements.append(elements)

    def _members(self, card: Card) -> Iterator[tuple[Part | None, Selection]]:
        title, instance = f"the *ELSET {card.require('ELSET')}", None
        if (name := card.get("INSTANCE")) and not (instance := self._instances.get(_key(name))):
            raise InputError(f"{title} is of the instance {name!r}, which the file does not define before it")
        if card.get("GENERATE") is not None:
            for first, last, step in card.table(int, 3).tolist():
                if last < first or step < 0:
                    raise InputError(f"{title} cannot GENERATE from {first} to {last} in steps of {step or 1}")
                yield instance or self._implied(title), range(first, last + 1, step or 1)
            return
        numbers = defaultdict(list)
        for word in fields(card.data):
            part, key = instance, _key(word)
            if not key.isdecimal() and key not in (part or self._current).sets:
                part, key = self._qualified(key) or (part, key)
            if key.isdecimal():
                numbers[part].append(int(key))
            elif key in (sets := (part or self._current).sets):
                yield from ((own or part, selection) for own, selection in sets[key])
            else:
                raise InputError(f"{title} names {word!r}, which is no element set that the file defines before it")
        yield from ((part or self._implied(title), np.array(each)) for part, each in numbers.items())

    def _implied(self, title: str) -> Part | None:
        """Return whose element numbers a set means if it names no instance, or None for those beside it."""
        placed = self._placed()
        if self._current is not self._outside or self._elements_outside or not placed:
            return None
        if len(placed) > 1:
            raise InputError(f"{title} is outside the parts, and needs INSTANCE= to tell whose elements it lists")
        return placed[0]

    def _placed(self) -> list[Part]:
        """Return the instances or, if there are none, the parts."""
        return [*(self._instances or self._parts).values()]

    def _qualified(self, key: str) -> tuple[Part, str] | None:
        """Split "instance.set" or "instance.number"."""
        prefix, _, rest = key.partition(".")
        return (self._instances[prefix], rest) if prefix in self._instances else None


def parse_abaqus(data: bytes, neighbours: Neighbours) -> Source:
    """Parse an input file that has no byte-order mark."""
    model = _Model(by_meshio=b"written by meshio" in data[:256])
    for card in cards(plain_text(data), neighbours):
        model.add(card)
    return model.source()
