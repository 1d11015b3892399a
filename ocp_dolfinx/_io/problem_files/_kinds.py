"""The kinds of value that keys take. Each brings what was typed to one normal, JSON-able form."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ocp_dolfinx._io.messages import shown, unknown
from ocp_dolfinx._io.problem_files._syntax import MAX_DEPTH, NUMBER, SWEEP_ADVICE, parse, tidy
from ocp_dolfinx._io.text import UNREADABLE
from ocp_dolfinx._problem.losses import LOSSES
from ocp_dolfinx._problem.terms import checked_sensors
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about

type Kind = Callable[[Any], Any]

FILE_KEYS = ("file", "field", "scale")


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
    true, false = ("true", "yes", "on", "1"), ("false", "no", "off", "0")
    if word(value) not in true + false:
        raise InputError(f"needs true or false, not {shown(value)}")
    return word(value) in true


def choice(*choices: str) -> Kind:
    def chosen(value: Any) -> str:
        for candidate in choices:
            if word(value).replace("_", "") == candidate.replace("-", ""):
                return candidate
        raise unknown("choice", value, choices)

    return chosen


def parts(value: Any) -> list[str]:
    """Names of parts; a number is a name too."""
    items = _listed(value)
    if not items or not all(type(item) in (str, int) for item in items):
        raise InputError(f"needs the name or number of a part, or a list of them, not {shown(value)}")
    return list(dict.fromkeys(text(str(item)) for item in items))


def texts(value: Any) -> list[str]:
    """One text, or a list of them."""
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


def is_data_file(value: Any) -> bool:
    """Whether a value is { file = "...", ... }, and not a table of parts."""
    return isinstance(value, dict) and any(
        word(name) == "file" and isinstance(item, str) for name, item in value.items()
    )


def _file_with(value: Any, kinds: Mapping[str, Kind]) -> dict[str, Any]:
    """The name of a file, or a table with that and some of these keys."""
    value = _inline_table(value)
    return keyed(
        value if isinstance(value, dict) else {"file": value}, kinds, ["file"], '{ file = "scan.csv" }'
    )


def keyed(value: Any, kinds: Mapping[str, Kind], needed: Sequence[str], example: str) -> dict[str, Any]:
    """A table with some of these keys, in their order."""
    entries = {word(typed): (typed, item) for typed, item in value.items()} if isinstance(value, dict) else {}
    for name in entries.keys() - kinds.keys():
        raise unknown("key", entries[name][0], kinds)
    for name in needed:
        if name not in entries:
            raise InputError(f"needs a {name}, such as {example}")
    normal = {}
    for name in filter(entries.__contains__, kinds):
        with about(name):
            normal[name] = kinds[name](entries[name][1])
    return normal


def points_file(value: Any) -> dict[str, Any]:
    """A file of measurements, with the keywords of `read_points` and `PointMisfit`."""
    return _file_with(value, POINTS_KINDS)


def sensors(value: Any) -> dict[str, list[float]]:
    """The point of each name."""
    points = table(lambda point: [_plain_number(x) for x in _listed(point)])(value)
    return {name: list(point) for name, point in checked_sensors(points).items()}


def _plain_number(value: Any) -> float:
    if not isinstance(number := expression(value), float):
        raise InputError(f"must be a plain number, not {shown(value)}")
    return number


def _columns(value: Any) -> str | list[str]:
    return list(map(text, value)) if isinstance(value, list) else text(value)


def _missing(value: Any) -> str | list[float]:
    is_word = isinstance(value, str) and value.strip().isalpha()
    return choice("error", "skip")(value) if is_word else list(map(_plain_number, _listed(value)))


def _sigma(value: Any) -> float | dict[str, float]:
    return table(_scale)(value) if isinstance(value, dict) else _scale(value)


def names(value: Any) -> list[str]:
    return list(map(tidy, texts(value)))


def expressions(value: Any) -> Any:
    """A list with an expression for each entry, or one expression for the vector of all."""
    return list(map(expression, value)) if isinstance(value, list) else expression(value)


def _scale(value: Any) -> float:
    if not isinstance(scale := expression(value), float) or scale <= 0:
        raise InputError(f"must be a positive number, such as 1e-3, not {shown(value)}")
    return scale


def _inline_table(value: Any) -> Any:
    """The table of a text such as {file=scan.csv}, of which a shell has eaten the quotes."""
    if isinstance(value, str) and re.fullmatch(r"\{\s*file\s*=[^=,]*(,[^=,]*=[^=,]*)*\}", value.strip()):
        return {name.strip(): item for name, item in re.findall(r"([^=,]*)=([^,]*)", value.strip()[1:-1])}
    return value


def function(value: Any) -> Any:
    """A function of space: an expression, or data from a file."""
    if isinstance(value := _inline_table(value), dict):
        if (
            value
            and not difflib.get_close_matches(word(next(iter(value))), _FILE_KINDS)
            and not is_data_file(value)
        ):
            raise InputError(
                'takes no table by part. Write one expression, such as "where(x1 < 0.5, 1, 2)", or name a '
                'data file as { file = "scan.csv" }'
            )
        return _file_with(value, _FILE_KINDS)
    if isinstance(value, str) and re.search(r"\w\.(csv|vtu|xdmf)$", value.strip(), re.IGNORECASE):
        raise InputError(f'for data from a file write {{ file = "{value.strip()}" }}')
    return expression(value)


def piecewise(value: Any) -> Any:
    """A function, or a table from parts to functions."""
    return table(function)(value) if _is_table(value) else function(value)


def for_each_control(value: Any) -> Any:
    """A piecewise function, or a table from controls to those."""
    return table(piecewise)(value) if _is_table(value) else function(value)


def _is_table(value: Any) -> bool:
    return str(value).startswith("{") and not is_data_file(_inline_table(value))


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
            if isinstance(value, tuple):
                raise InputError(f"must be {wanted}, not a list; to solve for each value {SWEEP_ADVICE}")
            raise InputError(f"must be {wanted}" + (f", not {value:g}" if isinstance(value, float) else ""))
        return int(value) if self.whole else float(value)


@dataclass(frozen=True)
class Numbers(Number):
    """One number for all components, or a list with one for each."""

    def checked(self, value: Any) -> Any:
        one = super().checked
        return list(map(one, value)) if isinstance(value, tuple) else one(value)


@dataclass(frozen=True)
class NamedNumbers(Number):
    """A table with a number for each of some `keys`."""

    keys: tuple[str, ...] = ()

    def __call__(self, value: Any) -> Any:
        example = "{ " + ", ".join(f"{key} = 1" for key in self.keys) + " }"
        return keyed(value, dict.fromkeys(self.keys, expression), self.keys, example)

    def checked(self, value: Any) -> Any:
        one = super().checked
        return {key: one(number) for key, number in value.items()}


@dataclass(frozen=True)
class Range(Number):
    """A lower and an upper end, each one number or a list for the components. An infinite one stays text."""

    def __call__(self, value: Any) -> Any:
        return expressions(value)

    def checked(self, value: Any) -> Any:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise InputError(f"must be {self.wanted}")
        return [self._end(end, absent) for end, absent in zip(value, (-math.inf, math.inf), strict=True)]

    def _end(self, end: Any, absent: float) -> Any:
        one = super().checked
        numbers = [
            str(absent) if each == absent else one(each)
            for each in (end if isinstance(end, tuple) else [end])
        ]
        return numbers if isinstance(end, tuple) else numbers[0]


@dataclass(frozen=True)
class Coordinates(Number):
    """Lists of numbers, nested `depth` deep. Each is kept apart, as a long polygon is no expression."""

    depth: int = 2

    def __call__(self, value: Any, depth: int = 0) -> Any:
        if isinstance(value, list) and depth < self.depth:
            return [self(item, depth + 1) for item in value]
        return expression(value)

    def checked(self, value: Any, depth: int = 0) -> Any:
        if depth == self.depth and not isinstance(value, tuple):
            return super().checked(value)
        if depth == self.depth or not isinstance(value, list | tuple):
            raise InputError(f"must be {self.wanted}")
        return [self.checked(item, depth + 1) for item in value]


_FILE_KINDS: dict[str, Kind] = dict(zip(FILE_KEYS, (text, text, _scale), strict=True))
POINTS_KINDS: dict[str, Kind] = _FILE_KINDS | {
    "sensors": sensors,
    "time": _columns,
    "missing": _missing,
    "sigma": _sigma,
    "loss": choice(*LOSSES),
    "decimal": text,
    "time_origin": _plain_number,
    "time_scale": _scale,
    "time_end": _scale,
}
