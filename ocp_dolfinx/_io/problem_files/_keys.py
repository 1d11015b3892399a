"""Every key of a problem file, with its kind and its default."""

import math
from dataclasses import dataclass
from typing import Any

from ocp_dolfinx._io.problem_files import _kinds as kinds
from ocp_dolfinx._io.problem_files._definitions import COORDINATES
from ocp_dolfinx._io.problem_files._kinds import Coordinates, Kind, Number


@dataclass(frozen=True)
class Key:
    kind: Kind
    default: Any = None


@dataclass(frozen=True)
class Datum(Key):
    """A key whose expression may vary in space.

    `where` is "cells", "boundary", or the section whose region it lives on; `ranks` are the allowed
    numbers of indices, and `names` what it may use besides coordinates.
    """

    where: str = "cells"
    ranks: tuple[int, ...] = (0,)
    names: tuple[str, ...] = ()

    @property
    def allowed(self) -> tuple[str, ...]:
        return (*COORDINATES, *self.names)


def _whole(lowest: int, highest: int, *words: str) -> Number:
    return Number(f"a whole number from {lowest} to {highest}", lambda n: lowest <= n <= highest, True, words)


def _points(example: str, depth: int) -> Coordinates:
    return Coordinates(f"a list of finite coordinates, such as {example}", math.isfinite, depth=depth)


_POSITIVE = Number("a positive number", lambda value: value > 0)
# The keys of [mesh] that only some shapes have.
SHAPES: dict[str, tuple[str, ...]] = {
    "lshape": (),
    "corner": ("angle",),
    "sector": ("angle",),
    "rectangle": ("corners",),
    "polygon": ("vertices", "holes"),
    "box": ("corners",),
    "fichera": (),
}
SOLIDS = ("box", "fichera")
DEFAULT_LEVEL = 4

KEYS: dict[str, dict[str, Key]] = {
    "mesh": {
        "shape": Key(kinds.choice(*SHAPES)),
        "file": Key(kinds.text),
        "tags": Key(kinds.files),
        "angle": Key(Number("an angle in radians between 0 and 2*pi", lambda angle: 0 < angle < math.tau)),
        "corners": Key(_points("[[0, 0], [2, 1]]", 2)),
        "vertices": Key(_points("[[0, 0], [1, 0], [0, 1]]", 2)),
        "holes": Key(_points("[[[1, 1], [2, 1], [1, 2]]]", 3)),
        "level": Key(_whole(0, 99)),
        "grading": Key(Number("a number in (0, 1]", lambda mu: 0 < mu <= 1, words=("auto",)), 1.0),
        "radius": Key(_POSITIVE),
        "method": Key(kinds.choice("transform", "bisection", "gmsh")),
        "norm": Key(kinds.choice("l2", "max")),
    },
    "state": {
        "degree": Key(_whole(1, 10, "hp"), 1),
        "slope": Key(_POSITIVE),
        "quadrature_degree": Key(_whole(1, 30)),
        "diffusion": Datum(kinds.piecewise, 1.0, ranks=(0, 2)),
        "convection": Datum(kinds.piecewise, ranks=(1,)),
        "reaction": Datum(kinds.piecewise, names=("y",)),
        "source": Datum(kinds.piecewise),
        "boundary_reaction": Datum(kinds.piecewise, where="boundary", names=("y", "n")),
        "flux": Datum(kinds.piecewise, where="boundary", names=("n",)),
        "dirichlet": Datum(kinds.piecewise, where="boundary"),
        "lower": Datum(kinds.expression),
        "upper": Datum(kinds.expression),
    },
    "control": {
        "kind": Key(kinds.choice("neumann", "robin", "distributed")),
        "on": Key(kinds.parts),
        "cost": Key(_POSITIVE),
        "sparsity": Key(Number("a number that is not negative", lambda weight: weight >= 0), 0.0),
        "lower": Datum(kinds.expression, where="control"),
        "upper": Datum(kinds.expression, where="control"),
        "discretization": Key(kinds.choice("constant", "linear", "variational"), "constant"),
    },
    "objective": {
        "on": Key(kinds.parts),
        "kind": Key(kinds.choice("domain", "boundary")),
        "target": Datum(kinds.expression, where="objective", names=("n",)),
        "target_control": Datum(kinds.piecewise, where="control", names=("n",)),
        "boundary_weight": Datum(kinds.piecewise, where="boundary", names=("n",)),
    },
    "exact": {
        "state": Datum(kinds.expression),
        "adjoint": Datum(kinds.expression),
        "control": Datum(kinds.expression, where="control", names=("n",)),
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
SECTIONS = ("description", *NAMED_SECTIONS, *KEYS)
DATA = {
    f"{section}.{name}": key
    for section, keys in KEYS.items()
    for name, key in keys.items()
    if isinstance(key, Datum)
}
# What people call a key when they do not use its name.
SYNONYMS = {
    **dict.fromkeys(("alpha", "nu", "regularization"), "control.cost"),
    **dict.fromkeys(("f", "rhs"), "state.source"),
    "bounds": "control.lower and control.upper",
    "mu": "mesh.grading",
    "neumann": "state.flux",
    "tol": "solver.tolerance",
}


def mesh_keys(mesh: dict[str, Any]) -> tuple[str, ...]:
    """The keys that apply to this shape or file."""
    own = ("shape", *SHAPES[mesh["shape"]]) if "shape" in mesh else ("file", "tags")
    return (*own, "level", "grading", "radius", "method", "norm")
