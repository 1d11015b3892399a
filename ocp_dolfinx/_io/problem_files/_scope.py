"""The values of expressions on one mesh."""

import math
from collections.abc import Collection, Mapping
from copy import copy
from typing import Any

import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

from ocp_dolfinx._io.problem_files import _operations as operations
from ocp_dolfinx._io.problem_files._definitions import COORDINATES, Definitions
from ocp_dolfinx._io.problem_files._operations import Tunable, Value
from ocp_dolfinx._io.problem_files._syntax import DataFile, Expression, Tree
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.reporting import about

_SHEAR = 1e-10  # The angle by which the branch cut of phi lies below the positive x1 axis.


class _Constant(fem.Constant):
    """UFL orders operands by repr. With a count of fixed width, equal forms keep equal signatures."""

    def __repr__(self) -> str:
        return f"Constant({self.count():020})"


class Scope:
    """Evaluates expressions on a DOLFINx or UFL mesh; without one, numbers and lists of numbers only."""

    def __init__(self, definitions: Definitions, mesh: Any = None, state: Any = None) -> None:
        self.definitions = definitions
        self.mesh = mesh
        self.dimension = 0 if mesh is None else len(ufl.SpatialCoordinate(mesh))
        self.known: dict[str | DataFile, Value] = {"pi": math.pi, "inf": math.inf}
        if mesh is not None:
            self.known.update(_coordinates(mesh).items(), n=ufl.FacetNormal(mesh), y=state)

    def given(self, symbols: Mapping[Any, Any]) -> "Scope":
        """This scope with symbols for controls or data files. What is computed from them stays in it."""
        if not symbols:
            return self
        scope = copy(self)
        scope.known = {**self.known, **symbols}
        return scope

    def value(self, expression: Expression, allowed: Collection[str] | None = COORDINATES) -> Value:
        """A float, a bool, a tuple or UFL. Of the names that vary, only `allowed` may stand in it."""
        return self._evaluate(self.definitions.resolve(expression, allowed).tree)

    def condition(self, expression: Expression) -> Any:
        """A condition as UFL that is 1 where it holds and 0 elsewhere."""
        value = self.value(expression)
        if not operations.is_condition(value):
            raise InputError("must be a condition, such as x1 > 0 and x2 < 1")
        return self.symbol(value)

    def symbol(self, value: Value) -> Any:
        """A value as UFL."""
        value = value if type(value) is int else operations.quantity(value)
        if isinstance(value, tuple):
            return ufl.as_tensor([self.symbol(item) for item in value])
        if isinstance(self.mesh, Mesh) and isinstance(value, float):
            if isinstance(value, Tunable):
                if value.constant is None:
                    value.constant = _Constant(self.mesh, default_scalar_type(value))
                return value.constant
            if math.isinf(value):  # Generated C code has no such literal.
                return self.symbol(Tunable(value))
        return ufl.as_ufl(value)

    def _evaluate(self, tree: Tree) -> Value:
        if isinstance(tree, float):
            return tree
        if isinstance(tree, DataFile):
            return self.known[tree]
        if isinstance(tree, str):
            return self._named(tree)
        operands = [self._evaluate(operand) for operand in tree.operands]
        if tree.name not in operations.DERIVATIVES:
            return operations.apply(tree.name, operands, self.symbol)
        if self.mesh is None:
            raise InputError(f"must be a number, but holds {tree.name}")
        derivative = operations.differentiate(tree.name, self.symbol(operands[0]), self.dimension)
        return (
            operations.apply("dot", [derivative, self.known["n"]], self.symbol)
            if tree.name == "dn"
            else derivative
        )

    def _named(self, name: str) -> Value:
        if name not in self.known:
            if name in COORDINATES:
                raise InputError(f"{name} does not exist on a mesh of dimension {self.dimension}")
            with about(self.definitions.entries[name].key):
                self.known[name] = tunable(self._evaluate(self.definitions.lookup(name).tree))
        return self.known[name]


def tunable(value: Value) -> Value:
    """`value`, with its plain numbers marked to become Constants."""
    if isinstance(value, tuple):
        return tuple(map(tunable, value))
    return Tunable(value) if type(value) is float else value


def _coordinates(mesh: Any) -> dict[str, Any]:
    x = ufl.SpatialCoordinate(mesh)
    values = {f"x{axis + 1}": x[axis] for axis in range(len(x))}
    values["r"] = ufl.sqrt(sum(component * component for component in values.values()))
    if len(x) > 1:
        # Measured from the negative axis, so the jump lies on the ray phi = 0 and no branch is needed.
        # The shear puts that jump just below the ray, out of the reach of round-off in x2.
        values["phi"] = math.pi - ufl.atan2(x[1] + _SHEAR * x[0], -x[0])
    return values
