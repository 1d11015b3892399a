"""What a domain consists of: its size and extent, and each part with its measure."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np

from ocp_dolfinx._pointwise import Region
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx.mesh._domain import Domain

_CURVED_DEGREE = 8  # of the rule for cells that are not affine


@dataclass(frozen=True)
class Part:
    """A set of cells or facets under all its names. `entities` are the local ones, ghosts included.

    `count`, `inner_count` (of facets inside the domain), `measure` and `centre` are those of all ranks.
    """

    names: tuple[str, ...]
    dimension: int
    entities: np.ndarray
    count: int
    inner_count: int
    measure: float
    centre: np.ndarray


def parts_of(domain: Domain) -> list[Part]:
    """Cells first, then facets. A name may stand for a part of each kind. Collective."""
    dim, comm = domain.mesh.topology.dim, domain.mesh.comm
    boundary = domain.facets()
    found: dict[tuple, Part] = {}
    for dimension, name in sorted(
        dict.fromkeys([*domain.record.tags.labelled, *domain.record.tags.selected]), key=_listing_order
    ):
        if not name:
            continue
        entities = domain.cells(name) if dimension == dim else domain.facets(name)
        is_empty = not anywhere(comm, len(entities))
        if is_empty and domain.parts[name] != dimension:  # A region may have cells alone, or facets.
            continue
        content = (dimension, name if is_empty else tuple(comm.allgather(hashlib.sha256(entities).digest())))
        if content in found:
            found[content] = replace(found[content], names=(*found[content].names, name))
            continue
        owned = entities[entities < domain.mesh.topology.index_map(dimension).size_local]
        inner = 0 if dimension == dim else len(np.setdiff1d(owned, boundary))
        counts = comm.allreduce(len(owned)), comm.allreduce(inner)
        measured = _measure_and_centre(region_of(domain.mesh, dimension, entities))
        found[content] = Part((name,), dimension, entities, *counts, *measured)
    return list(found.values())


def region_of(mesh: dolfinx.mesh.Mesh, dimension: int, entities: np.ndarray) -> Region:
    """The `Region` of cells or of facets, by their dimension."""
    return (Region.of_cells if dimension == mesh.topology.dim else Region.of_facets)(mesh, entities)


def size_of(domain: Domain) -> dict[str, Any]:
    """Counts, the volume, the box around the nodes, and the range of the cells' diameters. Collective."""
    mesh, cells = domain.mesh, Region.of_cells(domain.mesh)
    dim, x = mesh.topology.dim, mesh.geometry.x[:, : mesh.geometry.dim]

    def span(values: np.ndarray) -> list[float]:
        ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return (ends * [-1, 1] + 0).tolist()

    return {
        "dimension": dim,
        "cell_type": mesh.topology.cell_name(),
        "level": domain.level,
        "cells": mesh.topology.index_map(dim).size_global,
        "vertices": mesh.topology.index_map(0).size_global,
        "volume": _measure_and_centre(cells)[0],
        "extent": [span(axis) for axis in x.T],
        "diameters": span(mesh.h(dim, cells.cells)),
    }


def _listing_order(key: tuple[int, str]) -> tuple:
    """Names as the mesh lists them, then numbers in rising order, and the whole boundary last."""
    dimension, name = key
    is_number = name.removeprefix("-").isdecimal()
    return -dimension, name == "boundary", is_number, int(name) if is_number else 0


def _measure_and_centre(region: Region) -> tuple[float, np.ndarray]:
    mesh = region.mesh
    moments = np.zeros(1 + mesh.geometry.dim)
    degree = 1 if mesh.ufl_domain().is_piecewise_linear_simplex_domain() else _CURVED_DEGREE
    for points, weights in region.quadrature(degree):
        moments += [weights.sum(), *(points.x * weights).sum(axis=(1, 2))]
    mesh.comm.Allreduce(MPI.IN_PLACE, moments)
    return float(moments[0]), moments[1:] / (moments[0] or np.nan)
