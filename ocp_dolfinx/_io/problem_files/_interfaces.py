"""Where the data of a problem file are not smooth inside the domain. hp elements refine towards there."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import extract_type

from ocp_dolfinx._io.messages import spelling
from ocp_dolfinx._io.problem_files._data import control_symbols
from ocp_dolfinx._io.problem_files._lookup import Settings, definitions_of, pieces
from ocp_dolfinx._io.problem_files._scope import Scope
from ocp_dolfinx._pointwise import evaluate_at
from ocp_dolfinx._runtime.reporting import about
from ocp_dolfinx.mesh import Domain

_IN_CELLS = ("state.diffusion", "state.convection", "state.reaction", "state.source")


def interfaces(settings: Settings, domain: Domain) -> list[Any]:
    """The parts that are observed or have data of their own, and the conditions within expressions."""
    objective, mesh = settings.get("objective", {}), domain.mesh.ufl_domain()
    keys, typed = list(_IN_CELLS), []
    if objective.get("kind") != "boundary":
        keys.append("objective.target")
        typed = [name.strip() for entry in objective.get("on", []) for name in (entry, *entry.split(","))]
    state = ufl.Coefficient(ufl.FunctionSpace(mesh, mesh.ufl_coordinate_element().sub_elements[0]))
    scope = Scope(definitions_of(settings), mesh, state).given(control_symbols(settings, mesh))
    switches: dict[Any, None] = {}
    for key in keys:
        for dotted, part, expression in pieces(settings, key):
            typed += [] if part is None else [name.strip() for name in (part, *part.split(","))]
            if not scope.definitions.resolve(expression).files:
                with about(dotted):
                    switches |= dict.fromkeys(_switches(scope.symbol(scope.value(expression, None))))
    # Curves inside the domain with Dirichlet data count too. Parts of the boundary change nothing.
    typed += [part for _, part, _ in pieces(settings, "state.dirichlet") if part in domain.parts]
    # Unknown names are reported when the forms are built.
    names = [name for each in typed if (name := spelling(each, domain.parts)) in domain.parts]
    fixed = [each for each in switches if not extract_type(each, (classes.Coefficient, classes.FacetNormal))]
    return [*names, *(partial(evaluate_at, condition) for condition in fixed)]


def _switches(expression: Any) -> Iterator[Any]:
    """Conditions count as a whole: `abs(x1) < 1` changes at two lines, and not at the kink between them."""
    seen, waiting = set(), [expression]
    while waiting:
        if (node := waiting.pop()) in seen:
            continue
        seen.add(node)
        if isinstance(node, classes.Condition):
            yield node
            continue
        waiting += node.ufl_operands
        if isinstance(node, classes.Abs):
            yield ufl.lt(node.ufl_operands[0], 0)
        elif isinstance(node, classes.MinValue | classes.MaxValue):
            yield ufl.lt(*node.ufl_operands)
