"""The kinds of value that keys take. Each brings what was typed to one normal, JSON-able form."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ocp_dolfinx._io.messages import about, shown, unknown
from ocp_dolfinx._io.problem_files._syntax import MAX_DEPTH, NUMBER, parse, tidy
from ocp_dolfinx._io.text import UNREADABLE
from ocp_dolfinx._runtime.exceptions import InputError

type Kind = Callable[[Any], Any]


def word(value: Any) -> str:
    """A key or a choice, whatever its letter case and separators."""
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", str(value)).strip().casefold())


def text(value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"needs text, not {shown(value)}")
    if UNREADABLE in value or not "".join(value.split()).isprintable():
        raise InputError(f"{shown(value)} has a character that cannot be read; save the file as UTF-8 text")
    return value.strip()


def expression(value: Any, depth: int = 0) -> str | float:
    """A finite number, or the plain text of an expression that parses."""
    if isinstance(value, list) and depth < MAX_DEPTH:
        value = f"[{', '.join(str(expression(item, depth + 1)) for item in value)}]"
    elif type(value) in (int, float):
        value = repr(value)
    elif not isinstance(value, str) or not value.strip():
        raise InputError(f"needs a number or an expression, not {shown(value)}")
    value = tidy(value)
    parse(text(value))
    return float(value) if re.fullmatch(rf"[-+]?{NUMBER}", value) else value


def flag(value: Any) -> bool:
    truth = {
        "true": True,
        "yes": True,
        "on": True,
        "1": True,
        "false": False,
        "no": False,
        "off": False,
        "0": False,
    }
    if word(value) not in truth:
        raise InputError(f"needs true or false, not {shown(value)}")
    return truth[word(value)]


def choice(*choices: str) -> Kind:
    def chosen(value: Any) -> str:
        for candidate in choices:
            if word(value).replace("_", "") == candidate:
                return candidate
        raise unknown("choice", value, choices)

    return chosen


def parts(value: Any) -> list[str]:
    """Names of parts; a number is a name too."""
    items = _listed(value)
    if not items or not all(type(item) in (str, int) for item in items):
        raise InputError(f"needs the name or number of a part, or a list of them, not {shown(value)}")
    return list(dict.fromkeys(text(str(item)) for item in items))


def files(value: Any) -> list[str]:
    """The name of a file, or a list of them."""
    return [text(item) for item in _listed(value)]


def _listed(value: Any) -> list[Any]:
    if isinstance(value, str) and re.fullmatch(r"\[.*\]", value.strip()):  # A shell has eaten the quotes.
        return value.strip()[1:-1].split(",")
    return value if isinstance(value, list) else [value]


def table(kind: Kind) -> Callable[[Any], dict[str, Any]]:
    """A table from free names to values of one kind."""

    def entries(value: Any) -> dict[str, Any]:
        if not isinstance(value, dict):
            raise InputError(f'needs a table, such as {{ name = "value" }}, not {shown(value)}')
        normal = {}
        for name, item in value.items():
            with about(text(name)):
                normal[text(name)] = kind(item)
        return normal

    return entries


def piecewise(value: Any) -> Any:
    """An expression, or a table from parts to expressions."""
    is_table = isinstance(value, dict) or str(value).startswith("{")
    return table(expression)(value) if is_table else expression(value)


def petsc_option(value: Any) -> str | float | bool:
    if type(value) in (bool, int, float):
        return value if not isinstance(value, float) or math.isfinite(value) else str(value)
    return "" if value == "" else text(value)


@dataclass(frozen=True)
class Number:
    """A number that may be typed as an expression, or one of a few words."""

    wanted: str
    accepts: Callable[[float], bool]
    whole: bool = False
    words: tuple[str, ...] = ()

    def __call__(self, value: Any) -> str | float:
        return word(value) if word(value) in self.words else expression(value)

    def checked(self, value: Any) -> Any:
        """The normal form of the expression's value."""
        valid = isinstance(value, float) and math.isfinite(value) and self.accepts(value)
        if not valid or (self.whole and not value.is_integer()):
            wanted = " or ".join([self.wanted, *(f'"{each}"' for each in self.words)])
            raise InputError(f"must be {wanted}" + (f", not {value:g}" if isinstance(value, float) else ""))
        return int(value) if self.whole else float(value)


@dataclass(frozen=True)
class Coordinates(Number):
    """Lists of numbers, nested `depth` deep. Each is kept apart, as a long polygon is no expression."""

    depth: int = 2

    def __call__(self, value: Any, depth: int = 0) -> Any:
        if isinstance(value, list) and depth < self.depth:
            return [self(item, depth + 1) for item in value]
        return expression(value)

    def checked(self, value: Any, depth: int = 0) -> Any:
        if depth == self.depth:
            return super().checked(value)
        if not isinstance(value, list | tuple):
            raise InputError(f"must be {self.wanted}")
        return [self.checked(item, depth + 1) for item in value]
