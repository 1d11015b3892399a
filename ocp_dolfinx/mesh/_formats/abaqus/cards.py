"""An input file as one flat list of keyword cards, by the "Input syntax rules" of Abaqus's manual."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.inputs import as_input
from ocp_dolfinx.mesh._formats.text import decoded, plain_text

# The keywords that are used, and those of their parameters that are.
PARAMETERS = {
    "HEADING": (),
    "INCLUDE": ("INPUT", "FILE"),
    "SYSTEM": (),
    "NODE": ("NSET", "INPUT", "SYSTEM"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "SURFACE": ("NAME", "TYPE", "COMBINE", "CROP", "INTERNAL"),
    "PART": ("NAME",),
    "ENDPART": (),
    "ASSEMBLY": ("NAME",),
    "ENDASSEMBLY": (),
    "INSTANCE": ("NAME", "PART"),
    "ENDINSTANCE": (),
}
# Without these the mesh would be another one.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")
_REFUSED_PARAMETERS = {"ELEMENT": ("OFFSET", "FILE"), "INSTANCE": ("INSTANCE", "LIBRARY")}
_FLATTEN = "Import the file into Abaqus/CAE and write it again, which lists all nodes and elements."
_FIELD = re.compile(r'(?:"[^"\n]*"|[^,\n])+')
_SHORTEST_KEYWORD = 3


@dataclass(frozen=True)
class Card:
    """A keyword line and the data lines below it.

    `keyword` and the names of the `options` are in `normal` form, and spelt out if they are known.
    """

    keyword: str
    options: dict[str, str]
    data: str
    typed: str = ""  # The keyword as the file has it.

    def __str__(self) -> str:
        options = (f"{name}={value}" if value else name for name, value in self.options.items())
        return ", ".join([f"*{self.typed}", *options])

    def required(self, option: str) -> str:
        if not self.options.get(option):
            raise InputError(f"{self} lacks the parameter {option}.")
        return self.options[option]

    @property
    def lines(self) -> list[str]:
        """The data lines that are not empty, without a comma at their end."""
        return re.findall(r"(?m)^.*[^\s,]", self.data)

    def numbers(self) -> tuple[np.ndarray, np.ndarray]:
        """All numbers in a row, and how many each line has. An empty field is 0."""
        lines = self.lines
        text = ",".join(lines)
        if "<" in text:
            raise InputError(f"{self}: values from *PARAMETER, such as <a>, are not supported. {_FLATTEN}")
        text = re.sub(r"(?:^|(?<=,))[ \t]*(?=,)", "0", text).replace("D", "E").replace("d", "E")
        text = re.sub(r"(?=[+-])(?<=[\d.])", "E", text)  # Fortran lets 1.5-3 stand for 1.5E-3.
        try:
            values = np.array(text.split(",") if lines else [], float)
        except ValueError as error:
            field = str(error).partition(": ")[2].strip("' ")
            raise InputError(f"The file is damaged: below {self}, '{field[:60]}' is no number.") from None
        return values, np.char.count(np.array(lines, str), ",") + 1

    def table(self, width: int) -> np.ndarray:
        """The first `width` numbers of each line, filled up with 0."""
        values, counts = self.numbers()
        places = (np.cumsum(counts) - counts)[:, None] + np.arange(width)
        return np.where(np.arange(width) < counts[:, None], values.take(places, mode="clip"), 0)


def fields(text: str) -> list[str]:
    """What stands between the commas and line ends, without quotes. Empty fields are left out."""
    return [field.strip().replace('"', "") for field in _FIELD.findall(text) if field.strip()]


def normal(name: str) -> str:
    """Neither blanks nor letter case tell names apart."""
    return "".join(name.split()).upper()


def completed(name: str, known: Iterable[str]) -> str:
    """A name in normal form, and spelt out if it begins just one of the known ones."""
    name = normal(name)
    matches = [candidate for candidate in known if candidate.startswith(name)]
    return matches[0] if name and len(matches) == 1 else name


def read_cards(path: Path) -> list[Card]:
    """The cards of a file and of those that it includes. The first holds the text before any keyword."""
    cards = [Card("", {}, "")]
    for card in _cards([path]):
        if card.keyword:
            cards.append(card)
        else:
            cards[-1] = replace(cards[-1], data=cards[-1].data + card.data)
    for card in cards:
        _require_supported(card)
    return cards


def _cards(chain: list[Path]) -> Iterator[Card]:
    """The cards of the last file, which the others include. Data without a keyword go on from before."""
    text = decoded(plain_text(as_input(chain[-1]).read_bytes())).replace("\r", "").rstrip("\x1a\0") + "\n"
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n", "", text.replace("\ufeff", "").replace("\u00a0", " "))
    before, *pieces = re.split(r"(?m)^[ \t]*\*", text)
    yield Card("", {}, before)
    for card in map(_card, pieces):
        if card.keyword == "INCLUDE":
            yield from _included(card.options.get("FILE") or card.required("INPUT"), chain)
            yield Card("", {}, card.data)
        elif card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options:
            yield card
            yield from _included(card.required("INPUT"), chain)
        else:
            yield card


def _included(name: str, chain: list[Path]) -> Iterator[Card]:
    """Abaqus looks in the job's folder. Other programs look beside the file that names it."""
    places = [file.parent / name.replace("\\", "/") for file in (chain[0], chain[-1])]
    file = next(filter(Path.is_file, map(as_input, places)), None)  # A file that is missing may appear.
    if file is None:
        raise InputError(f"The included file {places[0]} does not exist.")
    if any(map(file.samefile, chain)):
        raise InputError(f"The file {file} includes itself.")
    return _cards([*chain, file])


def _card(text: str) -> Card:
    line, _, data = text.partition("\n")
    typed = line.partition(",")[0].strip()
    keyword = normal(typed)
    if len(keyword) >= _SHORTEST_KEYWORD:
        keyword = completed(keyword, [*PARAMETERS, *_GENERATORS])
    known = PARAMETERS.get(keyword, ())
    while line.rstrip().endswith(",") and _holds_parameters(more := data.lstrip().partition("\n")[0], known):
        line, data = line + more, data.lstrip().partition("\n")[2]
    pairs = (option.partition("=") for option in fields(line.partition(",")[2]))
    options = {completed(name, known): value.strip() for name, _, value in pairs}
    return Card(keyword or "*", options, data, typed.upper())


def _holds_parameters(line: str, known: tuple[str, ...]) -> bool:
    """Some programs end a keyword line with a comma although the data follow."""
    flags = set(known) & {"GENERATE", "INTERNAL", "UNSORTED", "CROP"}
    return "=" in line or completed(line.partition(",")[0], known) in flags


def _require_supported(card: Card) -> None:
    if card.keyword in _GENERATORS and (card.lines or card.keyword == "IMPORT"):
        raise InputError(f"*{card.typed} is not supported. {_FLATTEN}")
    for name in card.options:
        is_curvilinear = (card.keyword, name) == ("NODE", "SYSTEM") and normal(card.options[name]) != "R"
        refused = _REFUSED_PARAMETERS.get(card.keyword, ())
        if is_curvilinear or completed(name, refused) in refused:
            raise InputError(f"{card}: the parameter {name} is not supported. {_FLATTEN}")
