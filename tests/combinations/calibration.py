"""Random calibrations on an interval, with a finite element code of their own in NumPy.

    y_t - (k(y) y')' + y = 4 + m(x) + q(t) x,   y(0) = wall,   y(t = 0) = initial

`python tests/combinations/calibration.py FIRST LAST` judges the cases of these seeds.
"""

import sys
from dataclasses import dataclass
from math import gamma

import ocp_dolfinx as ocp  # isort: skip

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.linalg import block_diag

FEATURES = (
    "time",
    "table",
    "wall",
    "initial",
    "reading",
    "huber",
    "matern",
    "u(t)",
    "other mesh",
    "same mesh",
)
NEED_TIME, NODES, SIGMA, STEPS, CELLS = {"initial", "u(t)"}, [-1.0, 1.1, 2.3, 9.0], 0.02, 4, 6
TRUE = {"k0": 1.0, "k1": 1.4, "k2": 1.1, "k3": 0.8, "wall": 0.3, "initial": 0.9, "gain": 1.05, "offset": 0.1}
SPREAD, LENGTH, TIME_SMOOTHING = 0.3, 0.7, 5.0
GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5


def rounded_table(x, heights):
    """Linear between the nodes, with a parabola across each corner."""
    reach = 1e-4 * np.diff(NODES).min()
    turns = np.diff(np.diff(heights) / np.diff(NODES), prepend=0, append=0)
    return np.interp(x, NODES, heights) + np.maximum(reach - abs(x[..., None] - NODES), 0) ** 2 @ turns / (
        4 * reach
    )


@dataclass
class Experiment:
    """A steady one has no `steps`. Only one on the first mesh has the field m, and with its steps q."""

    cells: int
    steps: int
    load: float
    x: np.ndarray
    t: np.ndarray
    values: np.ndarray = None


class Case:
    def __init__(self, seed, features=None):
        rng = np.random.default_rng(seed)
        self.has = set(features or (name for name in FEATURES if rng.random() < 0.55))
        self.has -= set() if "time" in self.has else NEED_TIME
        steps = STEPS * ("time" in self.has)
        grids = [(CELLS, steps), *[(9, 3 * ("u(t)" not in self.has))] * ("other mesh" in self.has)]
        grids += [(CELLS, steps)] * ("same mesh" in self.has)
        self.experiments = [
            Experiment(*grid, 4.0 + k, rng.uniform(0.05, 1, 14), rng.uniform(0, 1, 14))
            for k, grid in enumerate(grids)
        ]
        self.sizes = [len(TRUE), (CELLS + 1) * ("matern" in self.has), STEPS * ("u(t)" in self.has)]
        truth = self.mean + 0.1 * rng.standard_normal(len(self.mean))
        for each in self.experiments:
            each.values = self.readings(each, truth) + SIGMA * rng.standard_normal(14)
            each.values[3] += 30 * SIGMA * ("huber" in self.has)

    @property
    def mean(self):
        return np.concatenate([list(TRUE.values()), np.zeros(sum(self.sizes[1:]))])

    def wall(self, p, t, exp=np.exp):
        return exp(p[4] * (1 + t)) if "wall" in self.has else 1.0

    def initial(self, p, x):
        return p[5] ** 2 * (1 + x) + p[4] if "initial" in self.has else 1 + x

    def reading(self, p, y, t):
        return p[6] * y * (1 + y / 9) + p[7] * (1 + t) if "reading" in self.has else y

    def readings(self, each, u):
        """By the implicit Euler method, whose state is constant on each step."""
        (p, m, q), n = np.split(u, np.cumsum(self.sizes)[:-1]), each.cells
        x, basis = np.linspace(0, 1, n + 1), np.array([1 - GAUSS, GAUSS])
        at_points = lambda f: np.column_stack([f[:-1], f[1:]]) @ basis  # noqa: E731
        m = at_points(m) if len(m) and n == CELLS else 0.0

        def residual(y, old, step):
            values = at_points(y)
            k = rounded_table(values, p[:4]).mean(axis=1) if "table" in self.has else p[0]
            source = each.load + m + (q[step] * at_points(x) if len(q) and each.steps == STEPS else 0)
            loads, flux = (
                (each.steps * (values - at_points(old)) + values - source) @ basis.T / (2 * n),
                k * np.diff(y) * n,
            )
            rows = np.append(loads[:, 0] - flux, 0) + np.append(0, loads[:, 1] + flux)
            return np.append(y[0] - self.wall(p, (step + 1) / each.steps if each.steps else 0.0), rows[1:])

        states = [self.initial(p, x) if each.steps else 1 + x]
        for step in range(each.steps or 1):
            y, old = states[-1], states[-1]
            while np.abs(rows := residual(y, old, step)).max() > 1e-12:
                y = y - np.linalg.solve(
                    np.transpose([residual(y + 1e-7 * e, old, step) - rows for e in np.eye(n + 1)]),
                    1e-7 * rows,
                )
            states.append(y)
        ends = np.ceil(each.t * each.steps).astype(int) if each.steps else np.ones(14, dtype=int)
        y = np.array([np.interp(place, x, states[end]) for place, end in zip(each.x, ends, strict=True)])
        return self.reading(p, y, each.t * bool(each.steps))

    def precision(self):
        mass = (4 * np.eye(CELLS + 1) + np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)) / (6 * CELLS)
        mass[[0, -1], [0, -1]] /= 2
        slopes, kappa = np.diff(np.eye(CELLS + 1), axis=0), 12**0.5 / LENGTH
        operator = CELLS * slopes.T @ slopes + kappa**2 * mass
        operator[[0, -1], [0, -1]] += kappa / 1.42
        field = (
            operator
            @ np.linalg.solve(mass, operator)
            * gamma(1.5)
            / (4 * np.pi) ** 0.5
            / kappa**3
            / SPREAD**2
        )
        changes = np.diff(np.eye(STEPS), axis=0)
        blocks = np.eye(len(TRUE)) / SPREAD**2, field, TIME_SMOOTHING * STEPS * changes.T @ changes
        return block_diag(*(block for block, size in zip(blocks, self.sizes, strict=True) if size))

    def judged(self, u):
        """The objective, the Gauss-Newton step and the covariance at these controls."""

        def residuals(at):
            return (
                np.concatenate([self.readings(each, at) - each.values for each in self.experiments]) / SIGMA
            )

        r, prior, threshold = residuals(u), self.precision(), 1.345 if "huber" in self.has else np.inf
        jacobian = (
            np.transpose([residuals(u + 1e-5 * e) - residuals(u - 1e-5 * e) for e in np.eye(len(u))]) / 2e-5
        )
        slopes, deviation = np.clip(r, -threshold, threshold), u - self.mean
        covariance = np.linalg.inv(prior + jacobian.T @ ((slopes / r)[:, None] * jacobian))
        objective = slopes @ (r - slopes / 2) + deviation @ prior @ deviation / 2
        return objective, covariance @ (jacobian.T @ slopes + prior @ deviation), covariance

    def problems(self, comm=MPI.COMM_WORLD):
        meshes = {
            n: mesh.create_unit_interval(comm, n) for n in sorted({each.cells for each in self.experiments})
        }
        first = meshes[CELLS]
        p = ocp.ParameterControl(
            first, names=list(TRUE), cost=SPREAD**-2, prior=list(TRUE.values()), steady=True, name="p"
        )
        m = ocp.DistributedControl(first, covariance=ocp.Matern(SPREAD, LENGTH), steady=True, name="m")
        q = ocp.ParameterControl(first, cost=0, time_smoothing=TIME_SMOOTHING, name="q")
        return [self._problem(each, meshes[each.cells], p, m, q) for each in self.experiments]

    def _problem(self, each, interval, p, m, q):
        V = fem.functionspace(interval, ("P", 1))
        y, v, x, dx = (
            fem.Function(V),
            ufl.TestFunction(V),
            ufl.SpatialCoordinate(interval)[0],
            ufl.dx(interval, degree=3),
        )
        grid = ocp.TimeGrid(interval, 1.0, each.steps, scheme="euler") if each.steps else None
        t, k = (
            grid.t if grid else 0.0,
            ocp.table(y, NODES, [p[f"k{k}"] for k in range(4)]) if "table" in self.has else p["k0"],
        )
        F, controls = (k * y.dx(0) * v.dx(0) + (y - fem.Constant(interval, each.load)) * v) * dx, [p]
        for control, factor, is_there in (
            (m, 1, self.sizes[1] and each.cells == CELLS),
            (q, x, self.sizes[2] and each.steps == STEPS),
        ):
            if is_there:
                F, controls = F - control.function * factor * v * dx, [*controls, control]
        left = mesh.locate_entities_boundary(interval, 0, lambda x: x[0] < 1e-9)
        bcs = [ocp.DirichletValue(interval, V, self.wall(p.function, t, ufl.exp), on=left)]
        loss = "huber" if "huber" in self.has else "squares"
        J = ocp.PointMisfit(
            self.reading(p.function, y, t), each.x, each.values, sigma=SIGMA, loss=loss, times=grid and each.t
        )
        in_time = {"time": grid, "mass": y * v * dx, "initial": self.initial(p.function, x)} if grid else {}
        return ocp.Problem(F, J, y, controls, bcs, **in_time)


def as_vector(controls):
    """The values of all controls on all ranks, in the order of a `Case`."""
    parts = [controls["p"]]
    if (m := controls.get("m")) is not None:
        space = m.function_space
        own = np.column_stack([space.tabulate_dof_coordinates()[:, 0], m.x.array])[
            : space.dofmap.index_map.size_local
        ]
        parts.append([value for _, value in sorted(np.vstack(space.mesh.comm.allgather(own)).tolist())])
    return np.concatenate(parts + ([controls["q"].values] if "q" in controls else []))


def judge(case):
    problems = case.problems()
    result = ocp.solve(problems if problems[1:] else problems[0])
    found = ocp.uncertainty(result)
    objective, step, covariance = case.judged(
        as_vector({k: own.values for k, own in result.controls.items()})
    )
    std = np.sqrt(np.diag(covariance))
    assert abs(result.objective / objective - 1) < 1e-8, (result.objective, objective)
    assert np.abs(step / std).max() < 1e-3, step / std
    np.testing.assert_allclose(as_vector(found.std), std, rtol=1e-4)
    np.testing.assert_allclose(found.covariance, covariance[: len(TRUE), : len(TRUE)], atol=1e-4 * SPREAD**2)
    return result


if __name__ == "__main__":
    for number in range(*map(int, sys.argv[1:])):
        drawn = Case(number)
        print(number, sorted(drawn.has), judge(drawn).iterations, flush=True)
