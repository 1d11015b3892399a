"""An Abaqus input file as one flat list of keyword cards."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx.mesh._formats.text import decoded, plain_text

_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_MOST_NESTED_FILES = 5
# The keywords that define a set or a surface, and the option with its name.
_NAMING = {"NODE": "NSET", "NSET": "NSET", "ELEMENT": "ELSET", "ELSET": "ELSET", "SURFACE": "NAME"}


@dataclass(frozen=True)
class Card:
    """A keyword line, in capitals but for the values of its options, and the data lines below it."""

    keyword: str
    options: dict[str, str]
    data: str

    @property
    def entries(self) -> list[str]:
        return [entry.strip().strip('"') for entry in re.split("[,\n]", self.data) if entry.strip()]


def read_cards(path: Path) -> list[Card]:
    """The cards of a file with one part, without the assembly's own nodes and elements."""
    cards = list(_cards(_text(path)))
    _require_one_plain_part(cards)
    keywords = [card.keyword for card in cards]
    if "END INSTANCE" not in keywords:
        return cards
    end, instance = keywords.index("END INSTANCE"), cards[keywords.index("INSTANCE")].options["NAME"]
    assembly = [card for card in cards[end:] if not _is_beside_the_mesh(card)]
    taken = {
        card.options.get(_NAMING[card.keyword], "").upper() for card in assembly if card.keyword in _NAMING
    }
    return [_renamed(card, taken - {""}, instance) for card in cards[:end]] + assembly


def _is_beside_the_mesh(card: Card) -> bool:
    """An assembly numbers its own nodes and elements, such as reference points and springs, from 1 again."""
    is_own_set = card.keyword in ("NSET", "ELSET") and "INSTANCE" not in card.options
    return card.keyword in ("NODE", "ELEMENT") or (is_own_set and all(map(str.isdecimal, card.entries)))


def _renamed(card: Card, taken: set[str], instance: str) -> Card:
    """A part's set or surface whose name the assembly uses too becomes INSTANCE.NAME, as in Abaqus."""

    def qualified(name: str) -> str:
        bare = name.strip().strip('"')
        return f"{instance}.{bare}" if bare.upper() in taken else name

    if (naming := _NAMING.get(card.keyword, "")) not in card.options:
        return card
    data = card.data
    if card.keyword not in ("NODE", "ELEMENT"):
        data = re.sub(r"[^,\n]+", lambda entry: qualified(entry[0]), data)
    return Card(card.keyword, card.options | {naming: qualified(card.options[naming])}, data)


def _text(path: Path, depth: int = 0) -> str:
    """The file's text without comments, and with the included files."""

    def included(match: re.Match) -> str:
        file = path.parent / match[1].strip().strip('"').replace("\\", "/")
        if not file.is_file() or depth >= _MOST_NESTED_FILES:
            raise InputError(f"The included file {file} does not exist, or includes itself.")
        return _text(file, depth + 1)

    text = decoded(plain_text(path.read_bytes())).replace("\r", "") + "\n"
    text = re.sub(r"(?m)^[ \t]*\*\*.*\n", "", text)
    return re.sub(r"(?im)^[ \t]*\*INCLUDE *, *INPUT *=(.*)\n", included, text)


def _cards(text: str) -> Iterator[Card]:
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        line, _, data = card.partition("\n")
        keyword, *options = line.split(",")
        pairs = (option.partition("=")[::2] for option in options)
        named = {key.strip().upper(): value.strip().strip('"') for key, value in pairs}
        yield Card(keyword.strip().upper(), named, data)


def _require_one_plain_part(cards: list[Card]) -> None:
    """Refuse what moves, copies or generates nodes: meshio would ignore it, and return another mesh."""
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    is_moved = any(float(entry) for card in instances for entry in card.entries)
    if is_moved or len(instances) > 1 or sum(card.keyword == "PART" for card in cards) > 1:
        raise InputError(
            "The file has several parts or instances, or a moved one. Write it without parts and assemblies "
            "(in Abaqus/CAE, an option among the model's attributes)."
        )
    for card in cards:
        if card.keyword in _GENERATORS and card.entries:
            raise InputError(f"*{card.keyword} is not supported: the file must list its nodes and elements.")
        if card.keyword in ("NODE", "ELEMENT") and (
            "INPUT" in card.options or card.options.get("SYSTEM", "R").upper() != "R"
        ):
            raise InputError(f"The options INPUT and SYSTEM of *{card.keyword} are not supported.")
