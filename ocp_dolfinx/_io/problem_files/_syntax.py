"""Text to syntax tree. Python's own parser never sees the text."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from ocp_dolfinx._io.messages import shown
from ocp_dolfinx._io.text import TYPOGRAPHY
from ocp_dolfinx._runtime.exceptions import InputError

MAX_LENGTH = 4000  # The characters of an expression.
MAX_DEPTH = 40  # The levels of its tree.

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
NAME = r"[^\W\d]\w*"
KEYWORDS = ("and", "or", "not")
SWEEP_ADVICE = "use `ocp-dolfinx sweep --vary KEY=A,B,C`"
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

_SYMBOLS = str.maketrans(
    dict.fromkeys("×·⋅∙∗", "*") | {"÷": "/", "⁄": "/", "∕": "/", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf"}
)
_TOKEN = re.compile(rf"{NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
# The precedence of each binary operator.
_PRECEDENCE = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_NOT = 3  # The precedence of `not`.
_SIGN = 7  # That of a sign.
_ADVICE = {
    "=": "compare with ==",
    "&": "write 'and'",
    "|": "write 'or', or abs(...)",
    "!": "write 'not'",
    "[": "take a component with dot(vector, [1, 0])",
    "√": "write sqrt(...)",
    "%": "write a fraction, such as 0.05",
}


@dataclass(frozen=True)
class Call:
    """A function, an operator or a list (named "[]"), with its operands."""

    name: str
    operands: tuple["Tree", ...]


@dataclass(frozen=True)
class DataFile:
    """What { file = ... } stands for. It is a whole tree, and never a part of a text."""

    file: str
    field: str | None = None
    scale: float | None = None


type Tree = float | str | Call | DataFile
# In the settings: a number, a text, or the keys of a DataFile.
type Expression = float | str | dict


def tidy(text: str) -> str:
    """The ASCII spelling of a formula that may have been pasted from a paper."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression has {len(text)} characters; the limit is {MAX_LENGTH}")
    # These two come first: compatibility normalisation would turn x1² into x12, and 1½ into 11/2.
    text = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", lambda power: f"^{power[0]}", text)
    text = re.sub("[¼-¾⅐-⅞]", lambda fraction: f"({fraction[0]})", text)
    text = unicodedata.normalize("NFKC", text).translate(TYPOGRAPHY).translate(_SYMBOLS)
    text = " ".join(text.split())
    # 3π/2 has one reading; 1/2π and 2^3π have two, and are left to fail.
    text = re.sub(
        rf"((?:[/^]|\*\*)[-+ ]*)?(?<![\w.])({NUMBER}) ?π",
        lambda match: f"{match[1]}{match[2]} π" if match[1] else f"{match[2]}*π",
        text,
    )
    return re.sub(r"\bφ\b", "phi", re.sub(r"\bπ\b", "pi", text))


@lru_cache(maxsize=1024)
def parse(text: str) -> Tree:
    """The tree of an expression: a number, a name or a Call."""
    parser = _Parser(tidy(text))
    tree = parser.expression(0, 0)
    parser.expect("")
    return tree


def _sum(terms: list[Tree]) -> Tree:
    """A balanced tree, so that a long series does not count as deep nesting."""
    half = len(terms) // 2
    return Call("+", (_sum(terms[:half]), _sum(terms[half:]))) if half else terms[0]


class _Parser:
    """Precedence climbing over the tokens of one text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [_operator(token) for token in _TOKEN.findall(text)] + [""]
        self.position = 0

    @property
    def next(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def expect(self, token: str) -> None:
        if self.next != token:
            raise self.unexpected(token)
        self.position += 1

    def expression(self, above: int, depth: int) -> Tree:
        """The longest expression whose operators have a precedence `above` the given one."""
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is nested too deeply; the limit is {MAX_DEPTH} levels")
        left = self.operand(depth + 1)
        while (precedence := _PRECEDENCE.get(self.next, 0)) > above:
            if self.next == "^":  # To the right, and with a sign: 2^-x^2 is 2^(-(x^2)).
                left = Call(self.take(), (left, self.expression(_SIGN, depth + 1)))
            elif self.next in "+-":
                rest = self.chain(precedence, depth + 1)
                left = _sum([left, *(term if sign == "+" else Call("-", (term,)) for sign, term in rest)])
            elif self.next in COMPARISONS:
                links = []
                for relation, right in self.chain(precedence, depth + 1):
                    links.append(Call(relation, (left, right)))
                    left = right
                left = links[0]
                for link in links[1:]:
                    left = Call("and", (left, link))
            else:
                left = Call(self.take(), (left, self.expression(precedence, depth + 1)))
        return left

    def chain(self, precedence: int, depth: int) -> Iterator[tuple[str, Tree]]:
        while _PRECEDENCE.get(self.next) == precedence:
            yield self.take(), self.expression(precedence, depth)

    def operand(self, depth: int) -> Tree:
        if not (_starts_value(self.next) or self.next in ("[", "+", "-", "not")):
            raise self.unexpected(None)
        token = self.take()
        if token in ("+", "-", "not"):
            inner = self.expression(_NOT if token == "not" else _SIGN, depth)
            return inner if token == "+" else Call(token, (inner,))
        if token == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        if token == "[":
            return Call("[]", self.items("]", depth))
        if re.fullmatch(NUMBER, token):
            if math.isinf(float(token)):
                raise InputError(f"the number {shown(token)} is too large")
            return float(token)
        if self.next != "(":
            return token
        self.take()
        start = self.position
        operands = self.items(")", depth)
        # max(x1, 0,5) would otherwise pass as the largest of three.
        bare = re.search(r"(?<![\w.])[0-9]+,[0-9]+(?![\w.])", self.text)
        spaced = "".join(self.tokens[start : self.position])
        if token.casefold() in ("min", "max") and len(operands) > 2 and bare and bare[0] in spaced:
            raise InputError(f"{decimal_comma(bare[0])}, or put a space between two arguments")
        return Call(token, operands)

    def items(self, closer: str, depth: int) -> tuple[Tree, ...]:
        items = [self.expression(0, depth)]
        while self.next == ",":
            self.take()
            if self.next != closer:
                items.append(self.expression(0, depth))
        self.expect(closer)
        return tuple(items)

    def unexpected(self, wanted: str | None) -> InputError:
        """The error for the next token, where `wanted` (None for a value) should have come."""
        token, before = self.next, self.tokens[self.position - 1]
        if not token:
            cause = f"{repr(wanted) if wanted else 'a value'} is missing at the end"
        elif token == "," and (advice := _several_values(self.text) or decimal_comma(self.text)):
            cause = advice
        elif wanted is not None and _starts_value(token):
            cause = f"an operator is missing; for a product write {shown(f'{before}*{token}')}"
            if re.fullmatch(r"[-+]?[0-9.]+(e[-+]?[0-9]+)? +[^\W\d][\w/^]*", self.text):
                cause += ". Numbers take no unit: convert them all to one system, such as SI"
        else:
            cause = f"unexpected {shown(token)}" + (f"; {_ADVICE[token]}" if token in _ADVICE else "")
        return InputError(f"in {shown(self.text)}: {cause}")


def decimal_comma(text: str) -> str:
    """Advice on what looks like a decimal comma in `text`, or nothing."""
    match = re.search(r"(?<![\w.])(?<![0-9.][eE][-+])([0-9]+),([0-9]+(?:[eE][-+]?[0-9]+)?)(?![0-9.])", text)
    if not match:
        return ""
    is_group = re.fullmatch("[0-9]{3}", match[2])
    thousands = f" (or {match[1]}{match[2]}, without a separator)" if is_group else ""
    return f"{match[0]} looks like a decimal comma; write {match[1]}.{match[2]}{thousands}"


def _several_values(text: str) -> str:
    """Advice on a text that is only numbers between commas, or nothing."""
    values = text.split(",")
    if not all(re.fullmatch(rf" ?[-+]?{NUMBER} ?", value) for value in values):
        return ""
    if len(values) == 2 and (advice := decimal_comma(text)):
        return f"{advice}, or for two values {SWEEP_ADVICE}"
    if re.fullmatch(r"[-+]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?", text):
        return f"write {text.replace(',', '')}, without separators"
    return (
        f"these are {len(values)} values, where one is needed; to solve for each {SWEEP_ADVICE}, "
        "or for a vector write them in [ ]"
    )


def _operator(token: str) -> str:
    return "^" if token == "**" else token.casefold() if token.casefold() in KEYWORDS else token


def _starts_value(token: str) -> bool:
    return token not in KEYWORDS and bool(re.fullmatch(rf"{NUMBER}|{NAME}|\(", token))
