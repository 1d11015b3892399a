"""Parameters that were made on another mesh. DOLFINx ties even a real number to one mesh."""

from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from ocp_dolfinx._problem.controls import Control, original_of
from ocp_dolfinx._problem.layout import Layout
from ocp_dolfinx._problem.parameters import ParameterControl, ParameterSpace
from ocp_dolfinx._problem.statement import Statement, listed
from ocp_dolfinx._problem.submeshes import map_to_parent
from ocp_dolfinx._problem.swaps import with_swaps
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import have_same_ranks
from ocp_dolfinx._runtime.private_api import same
from ocp_dolfinx.mesh._domain import Domain, as_domain


@dataclass(eq=False)
class _GuestLayout(Layout):
    """It keeps the values of a `function` and of the `host` equal."""

    function: fem.Function
    host: Control

    def follow_mesh(self) -> None:
        space = self.host.layout.space
        self.function.x.array[:] = space.shared(self.host.function.x.array[: space.size])

    def publish(self) -> None:
        self.host.function.x.array[:] = self.space.shared(self.function.x.array[: self.space.size])


class GuestParameter(ParameterControl):
    """Stands for the `host` in a problem on another `domain`. It has the host's attributes as they change."""

    def __init__(self, host: Control, domain: Domain) -> None:
        space = ParameterSpace(domain.mesh, host.shape)
        layout = _GuestLayout(space, space.function(None, host.function.name), host)
        vars(self).update(host=host, domain=domain, measure=domain.dx(), names=host.names)
        vars(self).update(layout=layout, function=layout.function)
        layout.follow_mesh()

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("host"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.host, name, value)


def guest_fields(problem: Statement) -> dict[str, Any]:
    """The fields of a problem that change if each parameter of another mesh gets a `GuestParameter`."""
    mesh, controls = problem.y.function_space.mesh, listed(problem.control)
    foreign = [
        c
        for c in controls
        if isinstance(c, ParameterControl)
        and not (same(c.domain.mesh, mesh) or map_to_parent(problem.entity_maps, mesh, c.domain.mesh))
    ]
    if not foreign:
        return {}
    if any(not have_same_ranks(control.domain.mesh.comm, mesh.comm) for control in foreign):
        raise InputError("a parameter and the state y live on different communicators")
    domains = [each.domain for each in (*controls, problem.time) if each is not None]
    domain = next((each for each in domains if same(each.mesh, mesh)), None) or as_domain(mesh)
    guests = {control: GuestParameter(original_of(control), domain) for control in foreign}
    swaps = {control.function: guest.function for control, guest in guests.items()}

    names = ("F", "J", "mass", "initial", "final", "constraints", "bcs")
    own = [guests.get(control, control) for control in controls]
    return {name: with_swaps(getattr(problem, name), swaps) for name in names} | {
        "control": own if own[1:] else own[0]
    }
