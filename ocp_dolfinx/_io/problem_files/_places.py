"""Where the data, controls, observation and constraints of a problem file hold on one domain."""

import logging
from dataclasses import dataclass

import numpy as np
import ufl

from ocp_dolfinx._io.messages import spelling, unknown
from ocp_dolfinx._io.problem_files._lookup import Settings, controls_of, entry, keys_using, pieces
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import PROBLEM_FILES, about
from ocp_dolfinx.mesh import Domain

_log = logging.getLogger(PROBLEM_FILES)
_FREE_BOUNDARY = "boundary without Dirichlet data"


@dataclass(frozen=True)
class Place:
    """Parts of a domain or of its boundary; all of it if `on` is None.

    `interior` are those among the facet parts that lie inside the domain.
    """

    domain: Domain
    on_boundary: bool
    on: tuple[str, ...] | None = None
    interior: tuple[str, ...] = ()

    def measures(self) -> list[ufl.Measure]:
        if not self.interior:
            return [self.domain.ds(self.on) if self.on_boundary else self.domain.dx(self.on)]
        outer = [name for name in self.on or () if name not in self.interior]
        return [self.domain.dS(self.interior), *([self.domain.ds(outer)] if outer else [])]

    def entities(self) -> np.ndarray:
        return self.domain.facets(self.on) if self.on_boundary else self.domain.cells(self.on)

    def holds(self, other: "Place") -> bool:
        """Whether a function on this place has values on the other. Collective."""
        if self.on_boundary != other.on_boundary:
            return other.on_boundary  # The engine checks whether the cells behind those facets are ours.
        return not anywhere(self.domain.mesh.comm, len(np.setdiff1d(other.entities(), self.entities())))


def _part_names(domain: Domain, key: str, typed: list[str], on_facets: bool) -> tuple[str, ...]:
    """The parts that are meant, which must exist as cells or as facets."""
    if len(typed) == 1 and typed[0] not in domain.parts:
        typed = typed[0].split(",")
    names = tuple(spelling(name.strip(), domain.parts) for name in typed)
    with about(key):
        domain.facets(names) if on_facets else domain.cells(names)
    return names


def named_place(domain: Domain, key: str, typed: list[str], on_facets: bool, inside: bool = False) -> Place:
    """Parts that are not empty. Facets must lie on the boundary, unless they may lie `inside`."""
    names, comm = _part_names(domain, key, typed, on_facets), domain.mesh.comm
    interior = tuple(name for name in names if on_facets and inside and _is_interior(domain, name))
    place = Place(domain, on_facets, names, interior)
    if not interior:
        with about(key):
            place.measures()
    if not anywhere(comm, len(place.entities())):
        entity = "boundary facet" if on_facets else "cell"
        raise InputError(f"{key}: {', '.join(names)} is empty: it holds no {entity} on level {domain.level}")
    return place


def _is_interior(domain: Domain, name: str) -> bool:
    facets, comm = domain.facets(name), domain.mesh.comm
    return anywhere(comm, len(facets)) and not anywhere(comm, np.isin(facets, domain.facets()).any())


def control_place(settings: Settings, domain: Domain, name: str) -> Place:
    """A control's region. By default the domain, or the boundary that has no Dirichlet values."""
    section = controls_of(settings)[name]
    control, key = entry(settings, section), f"{section}.on"
    if control["kind"] == "field" and "on" in control:
        is_used_in_cells = any(datum.where == "cells" for datum in keys_using(settings, name).values())
        first = _first_part(domain, key, control["on"])
        has_both = first in settings.get("regions", {}) or domain.record.tags.names_cells_and_facets(first)
        on_facets = _is_side(domain, first) or (
            has_both and not is_used_in_cells and _has_facets(domain, first)
        )
        return named_place(domain, key, control["on"], on_facets)
    if control["kind"] in ("distributed", "field", "parameter", "initial"):
        return named_place(domain, key, control["on"], False) if "on" in control else Place(domain, False)
    fixed = dirichlet_names(domain, dirichlet_parts(settings, with_controls=control["kind"] != "dirichlet"))
    if "on" in control:
        place = named_place(domain, key, control["on"], True)
    elif fixed:
        place = Place(domain.with_complement(_FREE_BOUNDARY, fixed), True, (_FREE_BOUNDARY,))
    else:
        place = Place(domain, True)
    if fixed and not anywhere(domain.mesh.comm, len(np.setdiff1d(place.entities(), domain.facets(fixed)))):
        raise InputError(f"{key}: the control region is empty, as y has Dirichlet values on all of it")
    return place


def dirichlet_names(domain: Domain, typed: list[tuple[str, list[str]]]) -> list[str]:
    """What the domain calls the parts that `dirichlet_parts` gives."""
    return [name for key, parts in typed for name in _part_names(domain, key, parts, on_facets=True)]


def dirichlet_parts(settings: Settings, with_controls: bool = True) -> list[tuple[str, list[str]]]:
    """The key and the parts, as typed, of Dirichlet data and controls. A control takes what data leave."""
    found = [(key, [part or "boundary"]) for key, part, _ in pieces(settings, "state.dirichlet")]
    for section in controls_of(settings).values() if with_controls else ():
        if (control := entry(settings, section))["kind"] == "dirichlet":
            found.append((f"{section}.on", control.get("on", ["boundary"])))
    return found


def observed_place(settings: Settings, domain: Domain) -> Place:
    """Where the objective compares the state with its target."""
    objective = settings["objective"]
    if "on" not in objective:
        return Place(domain, objective.get("kind") == "boundary")
    first = _first_part(domain, "objective.on", objective["on"])
    on_facets = objective["kind"] == "boundary" if "kind" in objective else _is_side(domain, first)
    if (
        "kind" not in objective
        and domain.record.tags.names_cells_and_facets(first)
        and domain.mesh.comm.rank == 0
    ):
        # gmsh numbers the groups of each dimension apart, and all other keys imply the dimension.
        side, body = ("curve", "surface") if domain.mesh.topology.dim == 2 else ("surface", "volume")
        _log.warning(
            f"objective.on: '{first}' names both a {side} and a {body} of the mesh, and the {body} is "
            f'taken. Set objective.kind = "boundary" for the {side}, or "domain" for the {body}.'
        )
    return named_place(domain, "objective.on", objective["on"], on_facets, inside=True)


def integral_place(domain: Domain, of_controls: list[Place]) -> Place:
    """Where an integrand with these controls is integrated by default: on their region, or everywhere."""
    narrow = (place for place in of_controls if place.on_boundary or place.on is not None)
    return next(narrow, Place(domain, False))


def constraint_place(domain: Domain, key: str, on: list[str] | None, of_controls: list[Place]) -> Place:
    if on is None:
        return integral_place(domain, of_controls)
    first = _first_part(domain, key, on)
    on_facets = _is_side(domain, first) or any(place.on_boundary for place in of_controls)
    return named_place(domain, key, on, on_facets, inside=True)


def _first_part(domain: Domain, key: str, typed: list[str]) -> str:
    name = spelling(typed[0] if typed[0] in domain.parts else typed[0].split(",")[0].strip(), domain.parts)
    if name not in domain.parts:  # The nearest name may be of either kind.
        with about(key):
            raise unknown("part", name, domain.parts)
    return name


def _is_side(domain: Domain, name: str) -> bool:
    return domain.parts[name] < domain.mesh.topology.dim


def _has_facets(domain: Domain, name: str) -> bool:
    return anywhere(domain.mesh.comm, len(domain.facets(name)))
