"""The data of a problem file on one domain: each expression as UFL, with the place where it holds."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ocp_dolfinx._io.messages import about, spelling, unknown
from ocp_dolfinx._io.problem_files._keys import DATA, Datum
from ocp_dolfinx._io.problem_files._operations import Value, describe, quantity, shape
from ocp_dolfinx._io.problem_files._scope import Scope, tunable
from ocp_dolfinx._io.problem_files._settings import Settings, definitions_of, pieces
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh import Domain

_log = logging.getLogger("ocp_dolfinx.problem_files")
_FREE_BOUNDARY = "boundary without Dirichlet data"


@dataclass(frozen=True)
class Place:
    """Parts of a domain or of its boundary; all of it if `on` is None."""

    domain: Domain
    on_boundary: bool
    on: tuple[str, ...] | None = None

    @property
    def measure(self) -> ufl.Measure:
        return self.domain.ds(self.on) if self.on_boundary else self.domain.dx(self.on)

    def entities(self) -> np.ndarray:
        return self.domain.facets(self.on) if self.on_boundary else self.domain.cells(self.on)


@dataclass(frozen=True)
class Piece:
    """One expression of a key. `number` is its value if that is a plain number."""

    key: str
    place: Place
    symbol: Any
    number: float | None


def part_named(domain: Domain, key: str, typed: str, on_boundary: bool) -> str:
    """The part that is meant, which must exist as cells or as facets."""
    name = spelling(typed, domain.parts)
    with about(key):
        domain.ds(name) if on_boundary else domain.dx(name)
    return name


class Data:
    """`data[key]` lists the pieces of a key. `control` and `observed` are places."""

    def __init__(self, settings: Settings, domain: Domain, state: Any) -> None:
        self.settings, self.domain = settings, domain
        self._scope = Scope(definitions_of(settings), domain.mesh, state)
        for name, expression in settings.get("regions", {}).items():
            with about(f"regions.{name}"):
                self._scope.condition(expression)
        self._pieces = {"state.dirichlet": self._evaluate("state.dirichlet")}
        if "control" in settings:
            self.control, self.observed = self._control_place(), self._observed_place()
        self._pieces |= {key: self._evaluate(key) for key in DATA if key not in self._pieces}

    def __getitem__(self, key: str) -> list[Piece]:
        return self._pieces[key]

    def _place(self, key: str, typed: list[str], on_boundary: bool) -> Place:
        if len(typed) == 1 and typed[0] not in self.domain.parts:
            typed = typed[0].split(",")
        names = tuple(part_named(self.domain, key, name.strip(), on_boundary) for name in typed)
        place = Place(self.domain, on_boundary, names)
        if not anywhere(self.domain.mesh.comm, len(place.entities())):
            entity = "boundary facet" if on_boundary else "cell"
            raise InputError(
                f"{key}: {', '.join(names)} is empty: it holds no {entity} on level {self.domain.level}"
            )
        return place

    def _control_place(self) -> Place:
        control = self.settings["control"]
        on_boundary = control["kind"] != "distributed"
        fixed = [name for piece in self["state.dirichlet"] for name in piece.place.on or ["boundary"]]
        if "on" in control:
            place = self._place("control.on", control["on"], on_boundary)
        elif on_boundary and fixed:
            place = Place(self.domain.with_complement(_FREE_BOUNDARY, fixed), True, (_FREE_BOUNDARY,))
        else:
            place = Place(self.domain, on_boundary)
        if on_boundary and fixed:
            free = np.setdiff1d(place.entities(), self.domain.facets(fixed))
            if not anywhere(self.domain.mesh.comm, len(free)):
                raise InputError(
                    "control.on: the control region is empty, as state.dirichlet prescribes y on all of it"
                )
        return place

    def _observed_place(self) -> Place:
        objective = self.settings["objective"]
        if "on" not in objective:
            return Place(self.domain, objective.get("kind") == "boundary")
        parts, first = self.domain.parts, objective["on"][0]
        name = spelling(first if first in parts else first.split(",")[0].strip(), parts)
        is_side = parts.get(name, math.inf) < self.domain.mesh.topology.dim
        if name not in parts:  # The nearest name may be of either kind.
            with about("objective.on"):
                raise unknown("part", name, parts)
        kind = objective.get("kind", "boundary" if is_side else "domain")
        if "kind" not in objective and self.domain._names_cells_and_facets(name):
            self._warn_of_two_meanings(name)
        return self._place("objective.on", objective["on"], kind == "boundary")

    def _warn_of_two_meanings(self, name: str) -> None:
        """gmsh numbers the groups of each dimension apart, and all other keys imply the dimension."""
        mesh = self.domain.mesh
        side, body = ("curve", "surface") if mesh.topology.dim == 2 else ("surface", "volume")
        if mesh.comm.rank == 0:
            _log.warning(
                f"objective.on: '{name}' names both a {side} and a {body} of the mesh, and the {body} is "
                f'taken. Set objective.kind = "boundary" for the {side}, or "domain" for the {body}.'
            )

    def _evaluate(self, key: str) -> list[Piece]:
        datum, found = DATA[key], []
        for dotted, part, expression in pieces(self.settings, key):
            if datum.where in ("cells", "boundary"):
                place = Place(self.domain, datum.where == "boundary")
            else:
                place = self.control if datum.where == "control" else self.observed
            if part is not None:
                place = self._place(dotted, [part], place.on_boundary)
            allowed = [name for name in datum.allowed if name != "n" or place.on_boundary]
            with about(dotted):
                value = self._shaped(datum, quantity(self._scope.value(expression, allowed)))
            # Zero drops its term and the default diffusion is no factor; other numbers may be swept.
            plain = type(value) is float and value in (0, datum.default)
            symbol = self._scope.symbol(value if plain else tunable(value))
            found.append(Piece(dotted, place, symbol, float(value) if isinstance(value, float) else None))
        if key != "state.dirichlet" and any(part is not None for _, part, _ in pieces(self.settings, key)):
            _check_partition(key, [piece.place for piece in found], must_cover=datum.default is not None)
        return found

    def _shaped(self, datum: Datum, value: Value) -> Value:
        shapes = [(self._scope.dimension,) * rank for rank in datum.ranks]
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"must be finite, not {value}")
        if shape(value) not in shapes and not (isinstance(value, float) and value == 0):
            raise InputError(f"must be {' or '.join(map(describe, shapes))}, not {describe(shape(value))}")
        return float(value) if () not in shapes and isinstance(value, float) else value


def _check_partition(key: str, places: list[Place], must_cover: bool) -> None:
    domain, entities = places[0].domain, np.concatenate([place.entities() for place in places])
    distinct = len(np.unique(entities))
    if anywhere(domain.mesh.comm, distinct < len(entities)):
        raise InputError(f"{key}: its parts overlap, so two values would hold in one place")
    if must_cover and anywhere(domain.mesh.comm, distinct < len(domain.cells())):
        raise InputError(f"{key}: its parts must cover the whole domain")
