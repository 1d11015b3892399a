"""A linear-quadratic problem as dense matrices from plain DOLFINx, on one rank, and its minimum."""

import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from dense import bounded_least_squares
from dolfinx import fem, geometry

import ocp_dolfinx as ocp

QUICKLY = {"cffi_extra_compile_args": ["-O0"]}


class DenseProblem:
    """The objective is `½ uᵀ H u + gᵀ u + constant`.

    Bounds and priors are numbers, or one for each component.
    """

    def __init__(self, problem):
        self.problem, self.controls = problem, list(problem.controls.values())
        self.maps = [found for control in self.controls for found in control.entity_maps]
        self.functions = [problem.y, *(control.function for control in self.controls)]
        for function in self.functions:
            function.x.array[:] = 0
        self.ends = np.cumsum([len(function.x.array) for function in self.functions])
        self.lower, self.upper = self.spread("lower", -np.inf), self.spread("upper", np.inf)
        self.offset, self.map = self.solution_map()
        self.H, self.g, self.constant = 0, 0, 0
        for term in problem.J if isinstance(problem.J, list) else [problem.J]:
            self.add(*(self.integral(term) if isinstance(term, ufl.Form) else self.points(term)))
        self.sparsity = np.concatenate([self.add_cost(k, control) for k, control in enumerate(self.controls)])

    def spread(self, name, absent):
        def values(control):
            given = np.array(getattr(control, name), dtype=float)
            return np.resize(np.where(np.isnan(given), absent, given), len(control.function.x.array))

        return np.concatenate([values(control) for control in self.controls])

    def assemble(self, form, shape):
        if (form := ufl.algorithms.expand_derivatives(form)).empty():
            return np.zeros(shape)
        form = fem.form(form, entity_maps=self.maps, jit_options=QUICKLY)
        if len(shape) < 2:
            return fem.assemble_vector(form).array if shape else fem.assemble_scalar(form)
        from dolfinx.fem import petsc

        matrix = petsc.assemble_matrix(form)
        matrix.assemble()
        return matrix.convert("dense").getDenseArray().copy()

    def jacobian(self, form, *rows):
        parts = [self.assemble(ufl.derivative(form, f), (*rows, len(f.x.array))) for f in self.functions]
        return np.concatenate(parts, axis=-1)

    def solution_map(self):
        """State and controls are `offset + map u`."""
        n, F = self.ends[0], self.problem.F
        matrix, load = self.jacobian(F, n), -self.assemble(F, (n,))
        rows = {}
        for k, control in reversed(list(enumerate(self.controls))):
            if isinstance(control, ocp.DirichletControl):
                rows |= {dof: self.ends[k] + own for own, dof in enumerate(nodes_of(control, self.problem.y))}
        for dof, column in rows.items():
            matrix[dof], load[dof] = 0, 0
            matrix[dof, [dof, column]] = 1, -1
        for condition in self.problem.bcs:
            condition.set(load)
            for dof in condition.dof_indices()[0]:
                matrix[dof] = np.arange(matrix.shape[1]) == dof
                if dof in rows:
                    self.lower[rows[dof] - n] = self.upper[rows[dof] - n] = load[dof]
        solved = np.linalg.solve(matrix[:, :n], np.column_stack([load, -matrix[:, n:]]))
        count = self.ends[-1] - n
        return np.append(solved[:, 0], np.zeros(count)), np.vstack([solved[:, 1:], np.eye(count)])

    def integral(self, form):
        rows = [self.jacobian(ufl.derivative(form, f), len(f.x.array)) for f in self.functions]
        return np.vstack(rows), self.jacobian(form), self.assemble(form, ())

    def points(self, term):
        """Of a misfit in the state itself."""
        y, x = self.problem.y, np.pad(term.points, [(0, 0), (0, 3 - term.points.shape[1])])
        mesh = y.function_space.mesh
        near = geometry.compute_collisions_points(geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9), x)
        cells = [geometry.compute_colliding_cells(mesh, near, x).links(k)[0] for k in range(len(x))]
        rows = np.zeros((len(x), self.ends[-1]))
        for dof, unit in enumerate(np.eye(self.ends[0])):
            y.x.array[:] = unit
            rows[:, dof] = y.eval(x, cells).ravel()
        y.x.array[:] = 0
        weighted = term.weights * term.values
        return rows.T @ (term.weights[:, None] * rows), -weighted @ rows, weighted @ term.values / 2

    def reduced(self, second, first, value):
        slope = first + second @ self.offset
        return self.map.T @ second @ self.map, slope @ self.map, value + (first + slope) @ self.offset / 2

    def add(self, *quadratic):
        H, g, constant = self.reduced(*quadratic)
        self.H, self.g, self.constant = self.H + H, self.g + g, self.constant + constant

    def add_cost(self, k, control):
        """Gives the weights of the sparsity term."""
        part, space = slice(*(self.ends[k : k + 2] - self.ends[0])), control.function.function_space
        size = part.stop - part.start
        mass, stiffness = np.eye(size), 0
        if not isinstance(control, ocp.ParameterControl):
            u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(domain=space.mesh)
            mass = self.assemble(ufl.inner(u, v) * dx, (size, size))
            stiffness = self.assemble(ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, (size, size))
        matrix, prior = control.cost * mass + control.smoothing * stiffness, self.spread("prior", 0)[part]
        self.H[part, part] += matrix
        self.g[part] -= matrix @ prior
        self.constant += prior @ matrix @ prior / 2
        return control.sparsity * mass.sum(axis=1)

    def minimum(self, H=0, g=0):
        """Control and value, with a quadratic added. With sparsity, the signs change until none can gain."""
        H, g = self.H + H, self.g + g
        sizes = np.sqrt(np.maximum(np.diag(H), 1e-8 * H.max()))  # A dof may have no effect at all.
        root = scipy.linalg.cholesky(H / sizes / sizes[:, None] + 1e-14 * np.eye(len(g))) * sizes
        u, load = np.clip(0, self.lower, self.upper), -scipy.linalg.solve_triangular(root, g, trans="T")
        signs, is_sparse = np.where(self.upper > 0, 1, -1), self.sparsity > 0
        for _ in range(100):
            lower = np.where(is_sparse & (signs > 0), np.maximum(self.lower, 0), self.lower)
            upper = np.where(is_sparse & (signs < 0), np.minimum(self.upper, 0), self.upper)
            u = bounded_least_squares(root, load, signs * self.sparsity, lower, upper, u)[0]
            can_turn = np.where(signs > 0, self.lower < 0, self.upper > 0)
            turns = is_sparse & can_turn & (u == 0) & (signs * (H @ u + g) > self.sparsity * (1 + 1e-9))
            if not turns.any():
                return u, u @ self.H @ u / 2 + self.g @ u + self.constant + self.sparsity @ np.abs(u)
            signs = np.where(turns, -signs, signs)
        raise AssertionError("the signs do not settle")

    def constrained_minimum(self, form, bound, bracket):
        """Value and multiplier for `form == bound`, by a root of the dual's slope within `bracket`."""
        H, g, constant = self.reduced(*self.integral(form))

        def excess(multiplier):
            u = self.minimum(multiplier * H, multiplier * g)[0]
            return u @ H @ u / 2 + g @ u + constant - bound

        multiplier = scipy.optimize.brentq(excess, *bracket, xtol=1e-15)
        return self.minimum(multiplier * H, multiplier * g)[1], multiplier


def nodes_of(control, y):
    """The state's dof for each dof of a Dirichlet control, by their coordinates."""
    if control.space.component():
        space, dofs = control.space.collapse()
    else:
        space, dofs = control.space, np.arange(len(y.x.array))
    own, theirs = control.function.function_space.tabulate_dof_coordinates(), space.tabulate_dof_coordinates()
    nearest = np.linalg.norm(own[:, None] - theirs, axis=2).argmin(axis=1)
    return np.reshape(dofs, (len(theirs), -1))[nearest].ravel()
