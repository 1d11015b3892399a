"""Pieces of error messages: where the fault is, and what was probably meant."""

import difflib
import re
from collections.abc import Iterable, Mapping

from ocp_dolfinx._runtime.exceptions import InputError

_LONGEST_QUOTE = 72  # The characters of a value that a message shows in full.


def blame(keys: Mapping[str, str], message: str) -> str | None:
    """The setting that a message is about: `keys` maps regular expressions to settings."""
    return next((key for pattern, key in keys.items() if re.search(pattern, message)), None)


def shown(value: object) -> str:
    """A value as a message quotes it: on one line, and short."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else f"{text[:60]}...{text[-8:]}"


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, with the nearest one and all that do."""
    names = list(known)
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    guess = f"; did you mean {folded[nearest[0]]!r}?" if nearest else "."
    return InputError(f"unknown {what} {shown(name)}{guess} Known: {', '.join(names)}")


def spelling(name: str, known: Iterable[str]) -> str:
    """The only known name that differs from `name` in letter case at most; otherwise `name`."""
    matches = [candidate for candidate in known if candidate.casefold() == name.casefold()]
    return matches[0] if len(matches) == 1 else name
