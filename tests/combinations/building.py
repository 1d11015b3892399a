"""The `ocp.Problem` of a case, in its units.

All numbers enter the forms as Constants, so that the cases of a structure share their compiled code.
"""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import ocp_dolfinx as ocp
from combinations import terms

QUADRATURE_DEGREE = 2  # That of the reference's rule.
SHORT_MEMORY = 2000  # Bytes for about ten states, so that the longer sweeps need checkpoints.


def make_domain(case):
    """25 or 27 nodes, with a coarser level that `solve` starts from."""
    dimension = case.structure.dimension
    shape, level = {2: (ocp.mesh.rectangle, 2), 3: (ocp.mesh.box, 1)}[dimension]
    return shape(MPI.COMM_WORLD, level=level, corners=[[0] * dimension, [case.units.length] * dimension])


def build_problem(case, limits, domain):
    return _Builder(case, domain).problem(limits)


def _bound(value, unit):
    return value * unit if np.isfinite(value) else None


class _Builder:
    def __init__(self, case, domain):
        self.case, self.domain, self.units = case, domain, case.units
        self.space = fem.functionspace(domain.mesh, ("Lagrange", 1))
        self.y, self.v = fem.Function(self.space), ufl.TestFunction(self.space)
        self.grid = self._time_grid() if case.time else None
        self.drawn = {control.name: control for control in case.controls}
        self.controls = {control.name: self._declare(control) for control in case.controls}
        self.plain_y = self._without_unit(self.y, self.units.state)
        self.data = {name: self._constant(value) for name, value in case.coefficients.items()} | {
            "x": self._without_unit(ufl.SpatialCoordinate(domain.mesh), self.units.length),
            "t": self._without_unit(self.grid.t, self.units.time) if self.grid else 0,
            "target": self._target(),
            "exp": ufl.exp,
        }

    def problem(self, limits):
        structure, units = self.case.structure, self.units
        gradients = ufl.dot(ufl.grad(self.plain_y), ufl.grad(self.v))
        F = self._integral(structure.diffusion, units.equation * units.length**2, gradients)
        for term in structure.loads:
            F += self._integral(term, units.equation, self.v)
        misfit = self._integral(structure.misfit, self.case.misfit_weight * units.objective / units.time)
        constraints = [
            ocp.IntegralBound(
                self._integral(term, units.integral / units.time),
                *(_bound(limit, units.integral) for limit in limits.integrals[name]),
                name=name,
            )
            for name, term in structure.integrals.items()
        ]
        return ocp.Problem(
            F,
            [misfit, *self._measurements()],
            self.y,
            list(self.controls.values()),
            self._conditions(),
            constraints=constraints,
            state_lower=_bound(limits.state[0], units.state),
            state_upper=_bound(limits.state[1], units.state),
            **self._time_keywords(),
        )

    def _constant(self, value):
        return fem.Constant(self.domain.mesh, float(value))

    def _without_unit(self, quantity, unit):
        return self._constant(1 / unit) * quantity

    def _region_size(self, side):
        return self.units.length ** (self.case.structure.dimension - bool(side))

    def _integral(self, term, unit, factor=1):
        """The integral of a term's density times `factor`, where the region's size counts as `unit`."""
        measure, side, components = ufl.dx(domain=self.domain.mesh), None, []
        if term.control:
            drawn, control = self.drawn[term.control], self.controls[term.control]
            entries = list(control.function) if drawn.kind.entries else [control.function]
            components = list(map(self._without_unit, entries, drawn.units))
            measure, side = measure if drawn.kind.entries else control.measure, drawn.kind.side
        density = term.density(SimpleNamespace(y=self.plain_y, u=components, **self.data))
        scale = self._constant(unit / self._region_size(side))
        return scale * density * factor * measure(degree=QUADRATURE_DEGREE)

    def _declare(self, control):
        kind, units, unit = control.kind, self.units, control.units[0]
        size = 1 if kind.entries else self._region_size(kind.side)
        weight = units.objective / (size * (units.time if control.varies_in_time else 1))
        keywords = {
            "name": control.name,
            "steady": not control.varies_in_time,
            "cost": control.cost * weight / unit**2,
            "sparsity": control.sparsity * weight / unit,
            "smoothing": control.smoothing * weight * (units.length / unit) ** 2,
            "time_smoothing": control.time_smoothing * weight * (units.time / unit) ** 2,
        }
        if control.cost and len(set(control.units)) > 1:
            keywords["cost"] = [control.cost * weight / own**2 for own in control.units]

        def in_units(value, per=1.0):
            values = [_bound(value, own / per) for own in control.units]
            return values if kind.entries else values[0]

        keywords |= {name: in_units(getattr(control, name)) for name in ("lower", "upper", "prior")}
        keywords["rate"] = control.rate and [in_units(end, units.time) for end in control.rate]
        keywords["previous"] = None if control.previous is None else in_units(control.previous)
        if control.discretization:
            keywords["discretization"] = control.discretization
        return kind.declare(self.domain, self.space, kind.side, **keywords)

    def _target(self):
        target = fem.Function(self.space)
        x = self.space.tabulate_dof_coordinates().T[: self.case.structure.dimension] / self.units.length
        target.x.array[:] = terms.target_values(self.case.target, x)
        return target

    def _measurements(self):
        measurements, units = self.case.measurements, self.units
        if not measurements:
            return []
        points = units.length * np.array([each.point for each in measurements])
        values = [units.state * each.value for each in measurements]
        times = [units.time * each.time for each in measurements] if self.grid else None
        return [ocp.PointMisfit(self.y, points, values, units.objective / units.state**2, times=times)]

    def _conditions(self):
        if self.case.fixed_value is None:
            return []
        axis, place = terms.SIDES[terms.FIXED_SIDE]
        dofs = fem.locate_dofs_geometrical(
            self.space, lambda x: np.isclose(x[axis] / self.units.length, place)
        )
        return [fem.dirichletbc(self._constant(self.case.fixed_value * self.units.state), dofs, self.space)]

    def _time_grid(self):
        time = self.case.time
        memory = {"memory": SHORT_MEMORY} if time.is_memory_short else {}
        return ocp.TimeGrid(
            self.domain, times=self.units.time * np.array(time.ends), scheme=time.scheme, **memory
        )

    def _time_keywords(self):
        if not self.grid:
            return {}
        mass = self._integral(terms.Term(lambda at: at.y), self.units.equation * self.units.time, self.v)
        keywords = {"time": self.grid, "mass": mass}
        if self.case.structure.has_final_term:
            keywords["final"] = self._integral(terms.FINAL_TERM, self.units.objective)
        if not any(control.kind.sets_state == "initial" for control in self.case.controls):
            keywords["initial"] = self.case.time.initial_value * self.units.state
        return keywords
