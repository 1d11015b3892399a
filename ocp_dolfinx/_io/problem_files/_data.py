"""The data of a problem file on one domain: each expression as UFL, with the place where it holds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ocp_dolfinx._io.data import Source, indicator, on_cells, on_facets
from ocp_dolfinx._io.problem_files._definitions import TIME
from ocp_dolfinx._io.problem_files._inputs import Inputs
from ocp_dolfinx._io.problem_files._keys import Datum
from ocp_dolfinx._io.problem_files._lookup import (
    Settings,
    controls_of,
    data_keys,
    definitions_of,
    entry,
    pieces,
)
from ocp_dolfinx._io.problem_files._operations import Value, describe, quantity, shape
from ocp_dolfinx._io.problem_files._places import (
    Place,
    constraint_place,
    control_place,
    integral_place,
    named_place,
    observed_place,
)
from ocp_dolfinx._io.problem_files._scope import Scope, tunable
from ocp_dolfinx._io.problem_files._syntax import SWEEP_ADVICE, DataFile, Expression
from ocp_dolfinx._problem.time_grid import TimeGrid
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh import Domain

_INTEGRANDS = ("constraints", "named")  # Those data whose place follows from the controls in them.


@dataclass(frozen=True)
class Piece:
    """One expression of a key. `number` is its value if that is a plain number, or a vector of them.

    `names` are those that it uses. In nodal data the files are bare symbols, with their `sources`.
    """

    key: str
    place: Place
    symbol: Any
    number: float | tuple[float, ...] | None
    names: frozenset[str]
    sources: Mapping[Any, Source]


class Data:
    """`data[key]` lists the pieces of a dotted key. Asking for it first is collective.

    Attributes:
        keys: The data that the settings give.
        state: The function that y stands for.
        time: The grid whose t is that of the expressions, if there is a section [time].
        controls: The bare symbols that stand for the controls, by name.
        control_places: Their regions.
    """

    def __init__(
        self, settings: Settings, inputs: Inputs, domain: Domain, state: fem.Function, time: TimeGrid | None
    ) -> None:
        self.time = time
        self.settings, self.inputs, self.domain, self.state = settings, inputs, domain, state
        self.keys, self.controls = data_keys(settings), control_symbols(settings, domain.mesh.ufl_domain())
        scope = Scope(definitions_of(settings), domain.mesh, state).given({TIME: time.t} if time else {})
        self._scope = scope.given({name: self.controls[name] for name in scope.definitions.controls})
        for name, expression in settings.get("regions", {}).items():
            with about(f"regions.{name}"):
                self._scope.condition(expression)
        self.control_places = {name: control_place(settings, domain, name) for name in self.controls}
        self._pieces: dict[str, list[Piece]] = {}
        self._interpolants: dict[tuple[DataFile, Place], Any] = {}

    def __getitem__(self, key: str) -> list[Piece]:
        if key not in self._pieces:
            self._pieces[key] = self._evaluate(key) if key in self.keys else []
        return self._pieces[key]

    @cached_property
    def observed(self) -> Place:
        return observed_place(self.settings, self.domain)

    def whole(self, key: str) -> Any:
        """A datum as one expression, which is 0 outside its parts."""
        if self[key][0].key == key:
            return self[key][0].symbol
        mesh = self.domain.mesh
        return sum(
            (
                indicator(mesh, piece.place.entities(), piece.place.on_boundary) * piece.symbol
                for piece in self[key]
            ),
            start=ufl.zero(self[key][0].symbol.ufl_shape),
        )

    def start_of(self, name: str) -> Any:
        """Where the solver starts a control: at `start`, `prior` or 0, within its bounds."""
        section, own_shape = controls_of(self.settings)[name], self.controls[name].ufl_shape
        given = self[f"{section}.start"] or self[f"{section}.prior"]
        start = given[0].symbol if given else ufl.zero(own_shape)
        for bound, limit in (("lower", ufl.max_value), ("upper", ufl.min_value)):
            for piece in self[f"{section}.{bound}"]:
                parts = [limit(start[at], piece.symbol[at]) for at in np.ndindex(own_shape)]
                start = ufl.as_vector(parts) if own_shape else parts[0]
        return start

    def starts(self, piece: Piece) -> dict[Any, Any]:
        """The starts of the controls in a piece, by their symbols."""
        return {self.controls[name]: self.start_of(name) for name in self.controls_in(piece.names)}

    def varies_in_time(self, piece: Piece) -> bool:
        return self.time is not None and TIME in piece.names

    def controls_in(self, names: frozenset[str]) -> list[str]:
        return [name for name in self._scope.definitions.controls if name in names]

    def _evaluate(self, key: str) -> list[Piece]:
        datum, given, found = self.keys[key], list(pieces(self.settings, key)), []
        for dotted, part, expression in given:
            place = self._place(dotted, datum, part, expression)
            with about(dotted):
                found.append(self._piece(dotted, datum, place, expression))
        if (
            not datum.nodal
            and datum.where not in _INTEGRANDS
            and any(part is not None for _, part, _ in given)
        ):
            _check_partition(key, [piece.place for piece in found], must_cover=datum.default is not None)
        return found

    def _place(self, key: str, datum: Datum, part: str | None, expression: Expression) -> Place:
        if datum.where in _INTEGRANDS:
            names = self.controls_in(self._scope.definitions.resolve(expression).names)
            of_controls = [self.control_places[name] for name in names]
            if datum.where == "named":
                return integral_place(self.domain, of_controls)
            if part is not None:
                return constraint_place(self.domain, key, [part], of_controls)
            key = f"constraints.{datum.owner}.on"
            return constraint_place(self.domain, key, entry(self.settings, key), of_controls)
        place = self._default_place(datum)
        return (
            place if part is None else named_place(self.domain, key, [part], place.on_boundary, datum.nodal)
        )

    def _default_place(self, datum: Datum) -> Place:
        if datum.where == "control":
            return self.control_places[datum.owner]
        return self.observed if datum.where == "objective" else Place(self.domain, datum.where == "boundary")

    def _piece(self, key: str, datum: Datum, place: Place, expression: Expression) -> Piece:
        allowed = [
            name for name in datum.allowed if name != "n" or (place.on_boundary and not place.interior)
        ]
        resolved = self._scope.definitions.resolve(expression, allowed)
        for name in self.controls_in(resolved.names):
            self._require_values_of(name, place, datum)
        files = {file: self._file_symbol(file, place, datum.nodal) for file in resolved.files}
        value = self._shaped(datum, quantity(self._scope.given(files).value(expression, allowed)))
        # Zero drops its term and the default diffusion is no factor; other numbers may be swept.
        is_plain = type(value) is float and value in (0, datum.default) and datum.where != "control"
        symbol = self._scope.symbol(value if is_plain else tunable(value))
        sources = {files[file]: self.inputs.sources[file] for file in files if datum.nodal}
        return Piece(key, place, symbol, _number(value), resolved.names, sources)

    def _require_values_of(self, name: str, place: Place, datum: Datum) -> None:
        own = self.control_places[name]
        if datum.nodal and entry(self.settings, controls_of(self.settings)[name])["kind"] != "parameter":
            raise InputError(
                f'depends on the control {name}, but only one of kind "parameter" may stand in Dirichlet and '
                'initial values; to control these values themselves, use the kind "dirichlet" or "initial"'
            )
        if not own.holds(place):
            parts = ", ".join(own.on or ["the boundary"])
            if datum.where in ("objective", "constraints"):
                advice = "choose its parts with the key on"
                if datum.where == "constraints" and own.on:
                    advice += f', or for a sum give the integrand by parts: {{ {own.on[0]} = "{name}", ... }}'
            elif own.on_boundary and not place.on_boundary:
                advice = "it may stand in data on the boundary, such as state.flux"
            else:
                advice = f'give this term by parts, as in {{ {(own.on or ["part"])[0]} = "..." }}'
            raise InputError(f"the control {name} has values on {parts} only; {advice}")

    def _file_symbol(self, file: DataFile, place: Place, is_nodal: bool) -> Any:
        source, mesh = self.inputs.sources[file], self.domain.mesh
        if is_nodal:
            return _bare_symbol(mesh.ufl_domain(), source.shape(mesh.geometry.dim))
        if (file, place) not in self._interpolants:
            degree = self.state.ufl_element().degree
            self._interpolants[file, place] = (
                on_facets(source, mesh, place.entities(), degree, jumps=not place.interior)
                if place.on_boundary
                else on_cells(source, mesh, place.entities(), degree)
            )
        return self._interpolants[file, place]

    def _shaped(self, datum: Datum, value: Value) -> Value:
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"must be finite, not {value}")
        if datum.where == "control" and (own := self.controls[datum.owner].ufl_shape):
            shapes, value = [own], value if shape(value) else (value,) * own[0]
        else:
            shapes = [(self._scope.dimension,) * rank for rank in datum.ranks]
        if shape(value) not in shapes and not (isinstance(value, float) and value == 0):
            is_list = () in shapes and isinstance(_number(value), tuple)
            advice = f"; to solve for each value {SWEEP_ADVICE}" * is_list
            raise InputError(
                f"must be {' or '.join(map(describe, shapes))}, not {describe(shape(value))}{advice}"
            )
        return float(value) if () not in shapes and isinstance(value, float) else value


def control_symbols(settings: Settings, mesh: ufl.Mesh) -> dict[str, ufl.Coefficient]:
    """A bare symbol for each control. Forms replace it by the control's function, or by given values."""
    counts = {
        name: entry(settings, f"{section}.components") for name, section in controls_of(settings).items()
    }
    return {name: _bare_symbol(mesh, (count,) if count else ()) for name, count in counts.items()}


def _bare_symbol(mesh: ufl.Mesh, value_shape: tuple[int, ...]) -> ufl.Coefficient:
    element = basix.ufl.element(
        "Lagrange", mesh.ufl_coordinate_element().cell_type, 1, shape=value_shape or None
    )
    return ufl.Coefficient(ufl.FunctionSpace(mesh, element))


def _number(value: Value) -> float | tuple[float, ...] | None:
    if isinstance(value, tuple) and all(isinstance(item, float) for item in value):
        return tuple(map(float, value))
    return float(value) if isinstance(value, float) else None


def _check_partition(key: str, places: list[Place], must_cover: bool) -> None:
    domain, entities = places[0].domain, np.concatenate([place.entities() for place in places])
    comm, (distinct, counts) = domain.mesh.comm, np.unique(entities, return_counts=True)

    def holding(marked: np.ndarray, candidates: list[Place]) -> str:
        found = [place for place in candidates if anywhere(comm, np.isin(place.entities(), marked).any())]
        return ", ".join(name for place in found for name in place.on or ())

    if anywhere(comm, (counts > 1).any()):
        both = holding(distinct[counts > 1], places)
        raise InputError(f"{key}: its parts overlap, so two values would hold in one place: see {both}")
    if must_cover and anywhere(comm, len(left := np.setdiff1d(domain.cells(), distinct))):
        parts = [
            Place(domain, False, (name,))
            for name, dim in domain.parts.items()
            if dim == domain.mesh.topology.dim
        ]
        lacking = f", but leave out cells of {names}" if (names := holding(left, parts)) else ""
        raise InputError(
            f"{key}: its parts must cover the whole domain{lacking}; `ocp-dolfinx mesh` lists them"
        )
