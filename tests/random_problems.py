"""Seeded convex problems, each compared with a dense solve: `python tests/random_problems.py FIRST LAST`."""

import sys
import time
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dense import bounded_least_squares, mean_over_simplices
from dolfinx import fem, mesh

import ocp_dolfinx as ocp

SELF = MPI.COMM_SELF
MESHES = {
    "interval": lambda n: mesh.create_unit_interval(SELF, 10 * n),
    "square": lambda n: mesh.create_unit_square(SELF, 2 * n + 1, 2 * n),
    "lshape": lambda n: ocp.mesh.lshape(SELF, min(n, 2), grading=0.5).mesh,
    "cube": lambda n: mesh.create_unit_cube(SELF, 2, 2, n + 1),
}


class RandomProblem:
    """-Δy + y = f + u or a Neumann control, in random units, with a cost from ‖H‖ down to 1e-16 ‖H‖."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        options = {
            "shape": list(MESHES),
            "kind": ["boundary", "distributed"],
            "discretization": ["constant", "linear", "variational"],
            "bounds": ["both", "both", "lower", "upper", "none"],
            "target": ["far", "near", "near", "reachable"],
            "sparse": [False, False, True],
            "state_bounds": ["none", "none", "none", "upper", "both"],
            "dirichlet": [False, True],
        }
        self.choices = {name: values[rng.integers(len(values))] for name, values in options.items()}
        self.choices["cost"] = float(10 ** rng.uniform(-16, 0))
        length, self.y_unit, self.u_unit, self.F_unit, self.J_unit = 10 ** rng.uniform(-6, 6, 5)
        self.mesh = MESHES[self.choices["shape"]](int(rng.integers(1, 5)))
        self.mesh.geometry.x[:] *= length
        self._build_forms(length)
        self._assemble()
        self._choose_data(length)

    def _build_forms(self, length):
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        is_boundary = self.choices["kind"] == "boundary"
        kind = ocp.BoundaryControl if is_boundary else ocp.DistributedControl
        self.control = kind(self.mesh, discretization=self.choices["discretization"])
        self.y, self.source, self.target = (fem.Function(self.V) for _ in range(3))
        gain = self.F_unit * self.y_unit / self.u_unit * (length if is_boundary else 1)
        numbers = [self.F_unit * length**2, self.F_unit * 10 ** self.rng.uniform(-2, 1), gain, self.J_unit]
        diffusion, reaction, gain, self.weight = (fem.Constant(self.mesh, float(c)) for c in numbers)
        v = ufl.TestFunction(self.V)
        self.operator = (diffusion * ufl.dot(ufl.grad(self.y), ufl.grad(v)) + reaction * self.y * v) * ufl.dx
        self.coupling = gain * self.control.function * v * self.control.measure
        self.F = self.operator - self.coupling - self.source * v * ufl.dx
        self.J = self.weight / 2 * (self.y - self.target) ** 2 * ufl.dx
        self.fixed = np.array([0] * self.choices["dirichlet"], dtype=np.int32)

    def _dense(self, form):
        return fem.assemble_matrix(fem.form(form, entity_maps=self.control.entity_maps)).to_dense()

    def _assemble(self):
        u, U = self.control.function, self.control.function.function_space
        self.M = self._dense(ufl.TrialFunction(self.V) * ufl.TestFunction(self.V) * ufl.dx)
        self.Mu = self._dense(ufl.TrialFunction(U) * ufl.TestFunction(U) * self.control.measure)
        A = self._dense(ufl.derivative(self.operator, self.y))
        free = np.setdiff1d(np.arange(len(A)), self.fixed)
        self.inverse = np.zeros_like(A)
        self.inverse[np.ix_(free, free)] = np.linalg.inv(A[np.ix_(free, free)])
        self.S = self.inverse @ self._dense(ufl.derivative(self.coupling, u))

    def _wave(self, space, length):
        x, rng = space.tabulate_dof_coordinates() / length, self.rng
        return sum(rng.normal() * np.cos(x @ rng.normal(0, 3 * k, 3) + rng.uniform(0, 6)) for k in (0, 1, 2))

    def _choose_data(self, length):
        rng, choices, control = self.rng, self.choices, self.control
        lower, upper = np.sort(rng.normal(size=2)) * self.u_unit + [-0.3 * self.u_unit, 0.3 * self.u_unit]
        self.lower = lower if choices["bounds"] in ("both", "lower") else -np.inf
        self.upper = upper if choices["bounds"] in ("both", "upper") else np.inf
        self.source.x.array[:] = rng.integers(2) * self.F_unit * self.y_unit * self._wave(self.V, length)
        self.offset = self.inverse @ self.M @ self.source.x.array

        def some_state():
            wave = self.u_unit * self._wave(control.function.function_space, length)
            return self.offset + self.S @ np.clip(wave, self.lower, self.upper)

        reached = some_state()
        miss = {"far": 1, "near": 10 ** rng.uniform(-5, -1), "reachable": 0}[choices["target"]]
        self.target.x.array[:] = reached + miss * (np.abs(reached).max() + self.y_unit) * self._wave(
            self.V, length
        )
        hessian = self.J_unit * self.S.T @ self.M @ self.S
        self.cost = choices["cost"] * scipy.linalg.eigvalsh(hessian, self.Mu)[-1]
        slope = self.J_unit * np.linalg.solve(
            self.Mu, self.S.T @ self.M @ (self.target.x.array - self.offset)
        )
        self.sparsity = choices["sparse"] * np.abs(slope).max() * 10 ** rng.uniform(-6, 0)
        control.cost, control.sparsity, control.lower, control.upper = (
            self.cost,
            self.sparsity,
            self.lower,
            self.upper,
        )

        # One admissible control meets these bounds, some of them barely.
        feasible = some_state()
        margin = 10 ** rng.uniform(-4, 0) * np.ptp(feasible) + 1e-4 * np.abs(feasible).max()
        self.state_bounds = {}
        if choices["state_bounds"] != "none":
            self.state_bounds["state_upper"] = feasible.max() + margin
        if choices["state_bounds"] == "both":
            self.state_bounds["state_lower"] = feasible.min() - margin

    @cached_property
    def result(self):
        bcs = [fem.dirichletbc(0.0, self.fixed, self.V)] * len(self.fixed)
        return ocp.solve(ocp.Problem(self.F, self.J, self.y, self.control, bcs, **self.state_bounds))

    def error(self):
        """How far the result is above the dense minimum, relative to that and to J's round-off."""
        result, lumped = self.result, self.M.sum(axis=1)
        state = result.state.x.array
        self.state_range = (
            self.state_bounds.get("state_lower", -np.inf),
            self.state_bounds.get("state_upper", np.inf),
        )
        excess = state - np.clip(state, *self.state_range)
        assert np.abs(excess).max() <= 2e-5 * max(
            np.abs(state).max(), *map(abs, [0, *self.state_bounds.values()])
        )
        self.penalty = result.history[-1].penalty
        ours = result.objective + self.penalty / 2 * lumped @ excess**2
        has_kinks = self.choices["discretization"] == "variational" and len(self.Mu) > 2
        reference = self._dual_bound() if has_kinks else self._dense_minimum()
        terms = self.J_unit * sum(part @ self.M @ part for part in (self.target.x.array, self.offset, state))
        return (ours - reference) / (abs(reference) + 1e-7 * terms + np.finfo(float).tiny)

    def _dense_minimum(self):
        """In the control's parts u⁺ and u⁻, and the admissible state s that the penalty pulls towards."""
        count, u, state = len(self.Mu), self.result.control.x.array, self.result.state.x.array
        weights, root = self.Mu.sum(axis=1), np.sqrt(self.J_unit) * scipy.linalg.cholesky(self.M)
        parts, lower, upper, start = np.eye(count), np.full(count, self.lower), np.full(count, self.upper), u
        cost = scipy.linalg.cholesky(self.cost * self.Mu)
        if self.sparsity:
            parts, start = np.hstack([parts, -parts]), np.maximum(np.hstack([u, -u]), 0)
            lower, upper = np.maximum([np.hstack([lower, -upper]), np.hstack([upper, -lower])], 0)
            # A negligible cost of u⁺ + u⁻ gives the matrix full rank.
            cost = np.vstack([cost @ parts, np.sqrt(1e-12 * self.cost * weights)[:, None] * np.abs(parts)])
        A = np.vstack([root @ self.S @ parts, cost])
        b = np.concatenate([root @ (self.target.x.array - self.offset), np.zeros(len(cost))])
        c = self.sparsity * weights @ np.abs(parts)
        if self.state_bounds:
            pull = np.sqrt(self.penalty * self.M.sum(axis=1))
            A = np.block(
                [[A, np.zeros((len(A), len(pull)))], [pull[:, None] * self.S @ parts, -np.diag(pull)]]
            )
            b, c, start = (
                np.hstack([b, -pull * self.offset]),
                np.hstack([c, 0 * pull]),
                np.hstack([start, state]),
            )
            lower, upper = (
                np.hstack([ends, np.full(len(pull), end)])
                for ends, end in zip((lower, upper), self.state_range, strict=True)
            )
        return bounded_least_squares(A, b, c, lower, upper, start)[1]

    def _dual_bound(self):
        """A variational control has no dense form. But Fenchel's dual bounds the minimum from below."""
        state, pull = self.result.state.x.array, np.sqrt(self.penalty * self.M.sum(axis=1))
        excess = state - np.clip(state, *self.state_range)
        root = np.vstack([np.sqrt(self.J_unit) * scipy.linalg.cholesky(self.M), np.diag(pull)[excess != 0]])
        misfit = root[: len(state)] @ (state - self.target.x.array)
        misfit = np.hstack([misfit, (pull * excess)[excess != 0]])
        to_gradient = np.linalg.solve(self.Mu, (root @ self.S).T)

        # Any dual point gives a bound. The round-off in the gradient would spoil it, so that is fitted away.
        z, weights = (
            self.result.restart.fields["unprojected"].x.array,
            np.sqrt(self.Mu.sum(axis=1) / self.cost),
        )
        defect = to_gradient @ misfit + self.result.history[-1].cost * z
        fit = np.vstack([weights[:, None] * to_gradient, np.eye(len(misfit))])
        Q, R = scipy.linalg.qr(fit, mode="economic")
        change = -scipy.linalg.solve_triangular(R, Q[: len(z)].T @ (weights * defect))
        dual, gradient = misfit + change, to_gradient @ misfit + to_gradient @ change
        value = (misfit @ misfit - change @ change) / 2 + dual @ root @ (self.offset - state)

        def least(slope):
            u = np.clip(
                -np.sign(slope) * np.maximum(np.abs(slope) - self.sparsity, 0) / self.cost,
                self.lower,
                self.upper,
            )
            return u * (slope + self.cost / 2 * u) + self.sparsity * np.abs(u)

        ends = [end for end in (0, self.lower, self.upper) if np.isfinite(end)]
        kinks = [-self.cost * end + side * self.sparsity for end in ends for side in (-1, 1)]
        dofs = self.control.function.function_space.dofmap.list
        volumes = self.Mu.sum(axis=1)[dofs].sum(axis=1)
        return value + volumes @ mean_over_simplices(least, gradient[dofs], kinks)


if __name__ == "__main__":
    failures, seeds = 0, range(int(sys.argv[1]), int(sys.argv[2]))
    for seed in seeds:
        case, began = RandomProblem(seed), time.process_time()
        try:
            error = case.error()
            outcome, failed = f"error {error:.1e}, {dict(case.result.iterations)}", not abs(error) < 1e-6
        except (ocp.OcpError, AssertionError) as error:
            outcome, failed = repr(error), True
        failures += failed
        print(
            seed,
            "FAILED" if failed else "ok",
            outcome,
            f"{time.process_time() - began:.1f} s",
            *case.choices.values(),
            flush=True,
        )
    print(f"{failures} of {len(seeds)} failed")
    sys.exit(failures > 0)
