"""Bytes to TOML tables, for files as editors save them and as people type them."""

import json
import re
import tomllib
from typing import Any

from ocp_dolfinx._io.messages import shown
from ocp_dolfinx._io.text import TYPOGRAPHY, UNREADABLE, decoded
from ocp_dolfinx._runtime.exceptions import InputError

MAX_BYTES = 1_000_000
_MAX_MENDS = 200  # The most repairs of lines in one file.
_ASSIGNMENT = re.compile(r"\s*([\w.-]+|\"[^\"]*\")\s*=(.*)")


def decode(data: bytes) -> str:
    """The text of a file. Bytes of a legacy code page become UNREADABLE, which only comments may hold."""
    if len(data) > MAX_BYTES:
        raise InputError(f"this is no problem file: it has more than {MAX_BYTES} bytes")
    return decoded(data)


def parse_toml(text: str) -> dict[str, Any]:
    """The tables of a text. A line that TOML refuses is repaired if it has only one reading."""
    lines = text.split("\n")
    for _ in range(_MAX_MENDS):
        try:
            return tomllib.loads("\n".join(lines) + "\n")
        except tomllib.TOMLDecodeError as error:
            place = re.search(r" \(at line (\d+), column \d+\)", str(error))
            if not place:
                raise InputError(f"not valid TOML: {error}; is a bracket or a quote left open?") from None
            index, cause = int(place[1]) - 1, str(error)[: place.start()]
        except (RecursionError, ValueError):
            raise InputError("not valid TOML: a value is too long or nested too deeply") from None
        mended = _mend(lines[index])
        if mended == lines[index]:
            break
        lines[index] = mended
    original = text.split("\n")[index].strip()
    raise InputError(f"line {index + 1}, {shown(original)}: {_advice(original, cause)}")


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself, as a bare expression or word."""
    for attempt in (text, text.translate(TYPOGRAPHY)):
        try:
            table = tomllib.loads(f"value = {attempt}")
        except (ValueError, RecursionError):
            continue
        if len(table) == 1:
            return table["value"]
    return text.strip()


def _mend(line: str) -> str:
    """A line with plain characters, or else with quotes around a non-ASCII key or a bare value."""
    if (plain := line.translate(TYPOGRAPHY)) != line:
        return plain
    match = _ASSIGNMENT.fullmatch(line)
    if not match:
        return line
    key, value = match.groups()
    if not key.isascii() and not key.startswith('"'):
        return f"{'.'.join(_quoted(part) for part in key.split('.'))} ={value}"
    bare = value.partition("#")[0].strip()
    if bare and not re.search("[\"'{]", bare) and bare.count("[") == bare.count("]"):
        return f"{key} = {_quoted(bare)}"
    return line


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _advice(line: str, cause: str) -> str:
    if UNREADABLE in line.partition("#")[0]:
        return "this is not UTF-8; save the file as UTF-8 text"
    if "overwrite" in cause or "twice" in cause:
        return "this is given twice"
    if "\\" in line:
        return "write / in place of a backslash"
    return f"not valid TOML ({cause}); write key = value, with text and expressions in double quotes"
