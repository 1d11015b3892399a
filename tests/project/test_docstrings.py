"""Public names explain their parameters, have types that users can import, and have examples that run."""

import dataclasses
import doctest
import inspect
import re
import typing
from functools import cached_property

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from matplotlib.figure import Figure

import ocp_dolfinx as ocp

MODULES = {"": ocp, "mesh.": ocp.mesh, "forms.": ocp.forms, "plot.": ocp.plot, "typing.": ocp.typing}
EXPORTED = {
    prefix + name: getattr(module, name) for prefix, module in MODULES.items() for name in module.__all__
}
DEFINITIONS = {
    name: value for name, value in EXPORTED.items() if inspect.isfunction(value) or inspect.isclass(value)
}
# Only `solve` calls these.
HOOKS = {"HpElements.assembler", "typing.Elements.assembler"}
# The exceptions are defined in a layer that cannot import `Result`.
UNTYPED = {("ConvergenceError", "result")}


def is_ours(value):
    return getattr(value, "__module__", "").startswith("ocp_dolfinx")


def members(cls):
    """The public methods and properties of a class, as functions."""
    for name, member in inspect.getmembers_static(cls):
        member = member.fget if isinstance(member, property) else member
        member = member.func if isinstance(member, cached_property) else member
        if not name.startswith("_") and inspect.isfunction(member) and is_ours(member):
            yield name, member


PUBLIC = DEFINITIONS | {
    f"{owner}.{name}": member
    for owner, cls in DEFINITIONS.items()
    if inspect.isclass(cls)
    for name, member in members(cls)
    if f"{owner}.{name}" not in HOOKS
}


def annotations(value):
    """The type of each public parameter or field, and of the `return` value."""
    if inspect.isclass(value) and not (dataclasses.is_dataclass(value) or typing.is_typeddict(value)):
        value = value.__init__
        if not is_ours(value):
            return {}
    hints = typing.get_type_hints(value, localns={"Figure": Figure})
    return {name: hint for name, hint in hints.items() if not name.startswith("_")}


def documentation(name):
    """The docstring. A method may inherit its own."""
    owner, _, member = name.rpartition(".")
    value = PUBLIC[name]
    if owner in DEFINITIONS:
        return inspect.getdoc(inspect.getattr_static(DEFINITIONS[owner], member)) or ""
    return inspect.cleandoc(value.__doc__ or "")


def explained(text):
    """The names with an entry under Args or Attributes."""
    sections = re.findall(r"(?m)^(?:Args|Attributes):\n((?:    .*\n?)+)", text)
    entries = re.findall(r"(?m)^    (\w+(?:, \w+)*): \S", "".join(sections))
    return {name for entry in entries for name in entry.split(", ")}


def parts_of(hint):
    """A type and all that it is made of, through aliases."""
    yield hint
    if isinstance(hint, typing.TypeAliasType):
        inner = [hint.__value__]
    else:
        inner = hint if isinstance(hint, list) else typing.get_args(hint)
    for part in inner:
        yield from parts_of(part)


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_explains_the_parameters_and_the_value(name):
    value, text = PUBLIC[name], documentation(name)
    hints = annotations(value)
    returned = hints.pop("return", type(None))
    assert text
    if typing.is_typeddict(value):  # A base explains its own keywords.
        inherited = [base for base in value.__orig_bases__ if typing.is_typeddict(base)]
        hints = {key for key in hints if not any(key in annotations(base) for base in inherited)}
    assert set(hints) - explained(text) == set()
    if inspect.isfunction(value) and hints:  # Without parameters, the summary says what is returned.
        assert explained(text) - set(hints) == set()
        assert ("\nReturns:\n" in text) == (returned is not type(None))


@pytest.mark.parametrize("name", PUBLIC)
def test_the_signature_has_real_types_that_can_be_imported(name):
    for parameter, hint in annotations(PUBLIC[name]).items():
        # `**options` are the keywords of another function.
        if parameter != "options" and (name, parameter) not in UNTYPED:
            assert hint is not typing.Any, parameter
        named = [hint, *(part for part in parts_of(hint) if inspect.isclass(part))]
        named += [part for part in typing.get_args(hint) if isinstance(part, typing.TypeAliasType)]
        hidden = [part for part in named if is_ours(part) and not typing.get_args(part)]
        assert [part for part in hidden if not any(part is other for other in EXPORTED.values())] == []


def test_each_function_and_class_has_an_example():
    """Those in `ocp.typing` are only returned, and have theirs where that happens."""
    needed = [name for name in DEFINITIONS if not name.startswith("typing.")]
    assert [name for name in needed if "\nExample:\n    >>> " not in documentation(name)] == []


def test_each_alias_is_explained():
    aliases = [name for name in ocp.typing.__all__ if f"typing.{name}" not in DEFINITIONS]
    assert re.findall(r"(?m)^- `(\w+)`: ", ocp.typing.__doc__) == aliases


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in documentation(name)])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"ocp": ocp, "np": np, "ufl": ufl, "fem": fem, "MPI": MPI}
    example = doctest.DocTestParser().get_doctest(documentation(name), names, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
