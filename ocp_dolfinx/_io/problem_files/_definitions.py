"""What the names in expressions stand for, and the checks that need no mesh."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ocp_dolfinx._io.messages import shown, spelling, unknown
from ocp_dolfinx._io.problem_files._operations import DERIVATIVES, FUNCTIONS, TABLE
from ocp_dolfinx._io.problem_files._syntax import (
    KEYWORDS,
    MAX_DEPTH,
    NAME,
    Call,
    DataFile,
    Expression,
    Tree,
    decimal_comma,
    parse,
)
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about

MAX_SIZE = 10_000  # The nodes of an expression's tree, with all parameters written out.
_DERIVATIVE_GROWTH = 4  # A derivative counts as this many times its operand's size.

COORDINATES: tuple[str, ...] = ("x1", "x2", "x3", "r", "phi")
BUILT_IN = (*COORDINATES, "n", "y", "pi", "inf")
# Among the names that an expression may use, these two stand for any data file and any control.
FILES, CONTROLS = "{ file }", "{ control }"
TIME = "t"  # Only with a section [time]; other files may define the name.
_COORDINATES_ARE = "the coordinates are x1, x2 and x3"
_ADVICE = {
    **dict.fromkeys(("x", "z", "x0", "x_1", "x_2", "x_3"), _COORDINATES_ARE),
    "e": "write exp(1), or exp(a) for e^a",
    "ln": "the natural logarithm is log",
    "nan": "data must be numbers, not NaN",
    "pow": "write a^b",
    TIME: "the time is t and the final time is end, in a problem with a section [time]; "
    "the state, such as a temperature, is y",
    "theta": "the polar angle is phi",
    "u": "a control enters through its kind, or by the NAME of its section [controls.NAME]",
    "angle": "it exists for lshape, corner, sector and prism; otherwise define it under [parameters]",
}
_ONLY = {
    "y": "y is the state, and may stand only in state.reaction, boundary_reaction, diffusion, capacity and "
    "enthalpy, in objective.reading, and in the integrands of constraints and [uncertainty]; "
    'a flux that depends on y, such as "10*(y - 20)" for cooling, is a boundary_reaction; '
    f"{_COORDINATES_ARE}, so write x2 for the second",
    "n": "the normal n, which dn uses too, exists only in data on the boundary, such as state.flux",
}


class Definition(NamedTuple):
    """The expression that a name stands for, and the dotted key that gives it."""

    key: str
    expression: Expression


class Resolved(NamedTuple):
    """A tree with its names spelt as defined, and its size and depth with all parameters written out."""

    tree: Tree
    names: frozenset[str] = frozenset()
    size: int = 1
    depth: int = 0
    files: tuple[DataFile, ...] = ()


@dataclass(frozen=True)
class Definitions:
    """The named expressions of one problem, the names of its controls, and its tables."""

    entries: Mapping[str, Definition]
    controls: tuple[str, ...] = ()
    has_time: bool = False
    tables: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    _resolved: dict[str, Resolved] = field(default_factory=dict)

    @property
    def _built_in(self) -> tuple[str, ...]:
        return (*BUILT_IN, TIME) if self.has_time else BUILT_IN

    def resolve(self, expression: Expression, allowed: Collection[str] | None = None) -> Resolved:
        """Check an expression in which, of the names that vary, only `allowed` may stand; by default all."""
        resolved = self._walk(_tree(expression), (), 0, str(expression))
        if allowed is None:
            return resolved
        for name in ("y", "n", *COORDINATES):
            if name in resolved.names and name not in allowed:
                raise InputError(
                    _ONLY[name] if "x1" in allowed else f"must be a number, but depends on {name}"
                )
        if self.has_time and TIME in resolved.names and TIME not in allowed:
            raise InputError("cannot vary in time, but depends on t")
        if resolved.files and FILES not in allowed:
            raise InputError(f"cannot use data from a file, but depends on {resolved.files[0].file}")
        for name in self.controls if CONTROLS not in allowed else ():
            if name in resolved.names:
                raise InputError(
                    f"depends on the control {name}, which may stand only in the terms of the state "
                    f"equation, of the objective and of constraints, and as a parameter in Dirichlet and "
                    f"initial values"
                )
        return resolved

    def meaning(self, expression: Expression) -> tuple[Tree, dict[str, Tree]]:
        """Its tree and those of the names in it, with their tables: equal ones give equal values."""
        resolved = self.resolve(expression)
        return resolved.tree, {name: self.lookup(name).tree for name in self.entries.keys() & resolved.names}

    def varies(self, expression: Expression) -> bool:
        """Whether it depends on more than numbers."""
        resolved = self.resolve(expression)
        return bool(resolved.files or resolved.names & {*self._built_in, *self.controls} - {"pi", "inf"})

    def lookup(self, name: str, path: tuple[str, ...] = (), level: int = 0) -> Resolved:
        """The checked definition of `name`, reached through the definitions in `path`."""
        if name in path:
            raise InputError(f"circular definition: {' -> '.join((*path[path.index(name) :], name))}")
        if name not in self._resolved:
            key, expression = self.entries[name]
            with about(key):
                self._resolved[name] = self._walk(_tree(expression), (*path, name), level, str(expression))
        return self._resolved[name]

    def _walk(self, tree: Tree, path: tuple[str, ...], level: int, text: str) -> Resolved:
        """Check a tree's names and calls, and measure it. `path` has the definitions that are open."""
        if level > MAX_DEPTH:  # Before descending, to bound the recursion.
            raise _too_deep()
        if isinstance(tree, float):
            return Resolved(tree)
        if isinstance(tree, DataFile):
            return Resolved(tree, files=(tree,))
        if isinstance(tree, str):
            name = self._spelt(tree)
            if name in self._built_in or name in self.controls:
                return Resolved(name, frozenset([name]))
            inner = self.lookup(name, path, level + 1)
            resolved = Resolved(name, inner.names | {name}, inner.size, inner.depth + 1, inner.files)
        else:
            tree = self._with_table(tree)
            name = self._function(tree, text)
            operands = [self._walk(operand, path, level + 1, text) for operand in tree.operands]
            resolved = Resolved(
                Call(name, tuple(operand.tree for operand in operands)),
                frozenset(["n"] if name == "dn" else []).union(*(operand.names for operand in operands)),
                1 + sum(each.size for each in operands) * (_DERIVATIVE_GROWTH if name in DERIVATIVES else 1),
                max(each.depth for each in operands) + (len(operands) - 1 if name in ("min", "max") else 1),
                tuple(dict.fromkeys(file for operand in operands for file in operand.files)),
            )
        if resolved.depth > MAX_DEPTH:
            raise _too_deep()
        if resolved.size > MAX_SIZE:
            raise InputError(
                f"the expression is too large: the limit is {MAX_SIZE} terms, "
                "with parameters and derivatives written out"
            )
        return resolved

    def _with_table(self, call: Call) -> Call:
        """The call of a table as an operation on its argument, its nodes and its values."""
        if (table := self.tables.get(spelling(call.name, self.tables))) is None or call.name in FUNCTIONS:
            return call
        if len(call.operands) != 1:
            raise InputError(f"the table {call.name} takes 1 argument, not {len(call.operands)}")
        return Call(TABLE, (*call.operands, _tree(table["nodes"]), _tree(table["values"])))

    def _spelt(self, name: str) -> str:
        # An undefined R, N or T is more likely a forgotten parameter than r, n or t.
        known = [*self.entries, *self.controls, *self._built_in]
        if name not in known:
            letters = {"r", "n", TIME}.intersection(self._built_in)
            name = spelling(name, [each for each in known if each not in letters])
        if name in known:
            return name
        if name.casefold() in FUNCTIONS or name in self.tables:
            raise InputError(f"{name} is a function; write {name}(...)")
        raise _unknown("name", name, known)

    def _function(self, call: Call, text: str) -> str:
        name, count = call.name.casefold(), len(call.operands)
        if name in KEYWORDS or not re.fullmatch(NAME, call.name):
            return name
        if name not in FUNCTIONS:
            if call.name in (*self.entries, *self.controls) or name in self._built_in:
                raise InputError(f"{call.name} is not a function; for a product write {call.name}*(...)")
            raise _unknown("function", call.name, [*self.tables, *FUNCTIONS])
        if count != FUNCTIONS[name] and not (name in ("min", "max") and count > 2):
            advice = f"; {decimal_comma(text)}" if count > FUNCTIONS[name] and decimal_comma(text) else ""
            plural = "s" * (FUNCTIONS[name] > 1)
            raise InputError(f"{name} takes {FUNCTIONS[name]} argument{plural}, not {count}{advice}")
        return name


def check_name(name: str) -> None:
    """Refuse a name for a parameter or a control that expressions could not use."""
    if not re.fullmatch(NAME, name):
        raise InputError("a name has letters, digits and _ only, and starts with no digit")
    if name in BUILT_IN or name in FUNCTIONS or name.casefold() in KEYWORDS:
        raise InputError(f"{name} has a fixed meaning in expressions; choose another name")


def _tree(expression: Expression | list[Expression]) -> Tree:
    if isinstance(expression, list):
        return Call("[]", tuple(map(_tree, expression)))
    if isinstance(expression, dict):
        return DataFile(**expression)
    return parse(expression) if isinstance(expression, str) else float(expression)


def _too_deep() -> InputError:
    return InputError(
        f"the expression is nested too deeply: the limit is {MAX_DEPTH} levels, with parameters"
    )


def _unknown(what: str, name: str, known: Collection[str]) -> InputError:
    if name.casefold() in _ADVICE:
        return InputError(f"unknown {what} {shown(name)}: {_ADVICE[name.casefold()]}")
    return unknown(what, name, known)
