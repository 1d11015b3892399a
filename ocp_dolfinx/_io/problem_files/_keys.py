"""Every key of a problem file, with its kind and its default."""

import math
from dataclasses import dataclass
from typing import Any

from ocp_dolfinx._io.problem_files import _kinds as kinds
from ocp_dolfinx._io.problem_files._definitions import CONTROLS, COORDINATES, FILES, TIME
from ocp_dolfinx._io.problem_files._kinds import Coordinates, Kind, Number
from ocp_dolfinx._problem.schemes import SCHEMES
from ocp_dolfinx._problem.time_grid import MAX_STEPS
from ocp_dolfinx.mesh._build import METHODS


@dataclass(frozen=True)
class Key:
    """A key of a problem file. `kind` checks a typed value and gives its normal form."""

    kind: Kind
    default: Any = None


@dataclass(frozen=True)
class Datum(Key):
    """A key whose expression may vary in space.

    `where` is "cells", "boundary", the section whose region it lives on, or "named" if the keys of its table
    are no parts of the mesh. `ranks` are the allowed numbers of indices, and `names` what it may use besides
    coordinates and files. If it is `nodal`, it counts at the state's nodes and not in an integral. `owner`
    names the control or constraint that it belongs to. It cannot vary in space if it `is_constant`, nor in
    time if it `is_steady`.
    """

    where: str = "cells"
    ranks: tuple[int, ...] = (0,)
    names: tuple[str, ...] = ()
    nodal: bool = False
    owner: str = ""
    is_constant: bool = False
    is_steady: bool = False

    @property
    def allowed(self) -> tuple[str, ...]:
        in_space = () if self.is_constant else (*COORDINATES, FILES, *self.names)
        return in_space if self.is_steady else (*in_space, TIME)


def _whole(lowest: int, highest: int, *words: str) -> Number:
    return Number(f"a whole number from {lowest} to {highest}", lambda n: lowest <= n <= highest, True, words)


def _points(example: str, depth: int) -> Coordinates:
    return Coordinates(f"a list of finite coordinates, such as {example}", math.isfinite, depth=depth)


_POSITIVE = Number("a positive number", lambda value: value > 0)
_WEIGHT = Number("a number that is not negative", lambda weight: weight >= 0)
_FINITE = Number("a finite number", math.isfinite)
CONTROL_KINDS = ("neumann", "robin", "distributed", "dirichlet", "field", "parameter", "initial")
# These add no term by themselves: expressions use them by name.
COEFFICIENT_KINDS = ("field", "parameter")
# The keys of [mesh] that only some shapes have.
SHAPES: dict[str, tuple[str, ...]] = {
    "lshape": (),
    "corner": ("angle",),
    "sector": ("angle",),
    "rectangle": ("corners",),
    "polygon": ("vertices", "holes"),
    "box": ("corners",),
    "prism": ("angle", "height"),
    "fichera": (),
}
SOLIDS = ("box", "prism", "fichera")
DEFAULT_LEVEL = 4
POINTS, READING, INTEGRALS = "objective.points", "objective.reading", "uncertainty.integrals"

_CONTROL_KEYS: dict[str, Key] = {
    "kind": Key(kinds.choice(*CONTROL_KINDS)),
    "on": Key(kinds.parts),
    "components": Key(_whole(2, 1000)),
    "names": Key(kinds.names),
    "covariance": Key(kinds.NamedNumbers("a positive number", _POSITIVE.accepts, keys=("std", "length"))),
    "cost": Key(kinds.Numbers(_WEIGHT.wanted, _WEIGHT.accepts)),
    "norm": Key(kinds.choice("l2", "energy")),
    "smoothing": Key(_WEIGHT),
    "time_smoothing": Key(_WEIGHT),
    "rate": Key(kinds.Range('a lower and an upper bound, such as [-5, 5] or [0, "inf"]', math.isfinite)),
    "previous": Datum(kinds.function, where="control", is_steady=True),
    "sparsity": Key(_WEIGHT, 0.0),
    "steady": Key(kinds.flag),
    "lower": Datum(kinds.function, where="control"),
    "upper": Datum(kinds.function, where="control"),
    "prior": Datum(kinds.function, where="control"),
    "start": Datum(kinds.function, where="control", is_steady=True),
    "discretization": Key(kinds.choice("constant", "linear", "variational"), "constant"),
}
KEYS: dict[str, dict[str, Key]] = {
    "mesh": {
        "shape": Key(kinds.choice(*SHAPES)),
        "file": Key(kinds.text),
        "name": Key(kinds.text),
        "tags": Key(kinds.texts),
        "scale": Key(_POSITIVE),
        "angle": Key(Number("an angle in radians between 0 and 2*pi", lambda angle: 0 < angle < math.tau)),
        "height": Key(_POSITIVE),
        "corners": Key(_points("[[0, 0], [2, 1]]", 2)),
        "vertices": Key(_points("[[0, 0], [1, 0], [0, 1]]", 2)),
        "holes": Key(_points("[[[1, 1], [2, 1], [1, 2]]]", 3)),
        "level": Key(_whole(0, 99)),
        "grading": Key(Number("a number in (0, 1]", lambda mu: 0 < mu <= 1, words=("auto",)), 1.0),
        "radius": Key(_POSITIVE),
        "method": Key(kinds.choice(*METHODS)),
        "norm": Key(kinds.choice("l2", "max", "flux")),
    },
    "time": {
        "end": Key(_POSITIVE),
        "steps": Key(_whole(1, MAX_STEPS)),
        "times": Key(
            kinds.Coordinates("a list of the steps' ends, such as [0, 10, 30]", math.isfinite, depth=1)
        ),
        "initial": Datum(kinds.function, nodal=True, names=(CONTROLS,)),
        "scheme": Key(kinds.choice(*SCHEMES), "midpoint"),
        "memory": Key(_POSITIVE),
    },
    "state": {
        "degree": Key(_whole(1, 10, "hp"), 1),
        "slope": Key(_POSITIVE),
        "quadrature_degree": Key(_whole(1, 30)),
        "capacity": Datum(kinds.piecewise, 1.0, names=("y", CONTROLS)),
        "enthalpy": Datum(kinds.piecewise, names=("y", CONTROLS)),
        "diffusion": Datum(kinds.piecewise, 1.0, ranks=(0, 2), names=("y", CONTROLS)),
        "convection": Datum(kinds.piecewise, ranks=(1,), names=(CONTROLS,)),
        "reaction": Datum(kinds.piecewise, names=("y", CONTROLS)),
        "source": Datum(kinds.piecewise, names=(CONTROLS,)),
        "boundary_reaction": Datum(kinds.piecewise, where="boundary", names=("y", "n", CONTROLS)),
        "flux": Datum(kinds.piecewise, where="boundary", names=("n", CONTROLS)),
        "dirichlet": Datum(kinds.piecewise, where="boundary", nodal=True, names=(CONTROLS,)),
        "start": Datum(kinds.function, nodal=True),
        "lower": Datum(kinds.function),
        "upper": Datum(kinds.function),
    },
    "control": _CONTROL_KEYS,
    "controls": _CONTROL_KEYS,
    "objective": {
        "on": Key(kinds.parts),
        "kind": Key(kinds.choice("domain", "boundary")),
        "target": Datum(kinds.function, where="objective", names=("n", CONTROLS)),
        "final_target": Datum(kinds.function, where="objective", names=("n", CONTROLS)),
        "target_control": Datum(kinds.for_each_control, where="control", names=("n",)),
        "points": Key(kinds.points_file),
        "reading": Datum(kinds.piecewise, where="named", names=("y", CONTROLS)),
        "boundary_weight": Datum(kinds.piecewise, where="boundary", names=("n", CONTROLS)),
    },
    "constraints": {
        "integrand": Datum(kinds.piecewise, where="constraints", names=("y", "n", CONTROLS)),
        "on": Key(kinds.parts),
        "lower": Key(_FINITE),
        "upper": Key(_FINITE),
    },
    "tables": {
        "nodes": Key(kinds.Coordinates("a list of numbers, such as [20, 400, 900]", math.isfinite, depth=1)),
        "values": Key(kinds.expressions),
        "file": Key(kinds.text),
        "columns": Key(kinds.texts),
    },
    "uncertainty": {
        "integrals": Datum(kinds.table(kinds.expression), where="named", names=("y", CONTROLS)),
        "sensors": Key(kinds.sensors),
        "sigma": Key(_POSITIVE),
        "samples": Key(_whole(1, 1_000_000)),
        "seed": Key(_whole(0, 2**32)),
    },
    "exact": {
        "state": Datum(kinds.function),
        "adjoint": Datum(kinds.function),
        "control": Datum(kinds.for_each_control, where="control", names=("n",)),
    },
    "solver": {
        "tolerance": Key(_POSITIVE, 1e-8),
        "state_tolerance": Key(_POSITIVE),
        "max_iterations": Key(_whole(0, 1_000_000)),
        "second_order_check": Key(kinds.flag),
        "petsc_options": Key(kinds.table(kinds.petsc_option)),
    },
}
NAMED_SECTIONS = ("parameters", "regions")
# Each of these holds tables of keys, under names that the user chooses.
REPEATED_SECTIONS = ("controls", "constraints", "tables")
SECTIONS = ("description", *NAMED_SECTIONS, *KEYS)
# What people call a key when they do not use its name.
SYNONYMS = {
    **dict.fromkeys(("alpha", "nu", "regularization"), "control.cost"),
    **dict.fromkeys(("f", "rhs"), "state.source"),
    "bounds": "control.lower and control.upper",
    **dict.fromkeys(("conductivity", "diffusivity", "permeability"), "state.diffusion"),
    **dict.fromkeys(("robin", "cooling"), "state.boundary_reaction"),
    "dt": "time.steps",
    **dict.fromkeys(("max", "maximum"), "upper"),
    **dict.fromkeys(("min", "minimum"), "lower"),
    "mu": "mesh.grading",
    "loss": "objective.points.loss",
    "noise": "objective.points.sigma",
    "neumann": "state.flux",
    **dict.fromkeys(("ramp", "slew"), "control.rate"),
    "tol": "solver.tolerance",
}


def mesh_keys(mesh: dict[str, Any]) -> tuple[str, ...]:
    """The keys that apply to this shape or file."""
    own = ("shape", *SHAPES[mesh["shape"]]) if "shape" in mesh else ("file", "name", "tags", "scale")
    return (*own, "level", "grading", "radius", "method", "norm")
