"""A solve by hIPPYlib's inexact Newton-CG."""

import fenics
import hippylib as hp
from factors import solver_for
from fenics import dx, inner


class Solver:
    """It stands in for DOLFIN's LU solver. If the matrix `is_fixed`, its factors need not be looked up."""

    def __init__(self, matrix=None, is_fixed=False):
        self._matrix = matrix
        self._fixed = solver_for(fenics.as_backend_type(matrix).mat(), is_kept=False) if is_fixed else None

    def set_operator(self, matrix):
        self._matrix = matrix

    def solve(self, solution, load):
        vectors = (fenics.as_backend_type(each).vec() for each in (load, solution))
        (self._fixed or solver_for(fenics.as_backend_type(self._matrix).mat())).solve(*vectors)
        return 1  # The iterations.

    def init_vector(self, vector, dim):
        self._matrix.init_vector(vector, dim)

    solve_transpose = solve


class Equation(hp.PDEVariationalProblem):
    def _createLUSolver(self):
        return Solver()

    def solveFwd(self, state, x):
        """Newton's method from the last state, with the kept factors."""
        if self.is_fwd_linear:
            return super().solveFwd(state, x)
        y, u = (hp.vector2Function(x[index], self.Vh[index]) for index in (hp.STATE, hp.PARAMETER))
        residual, step = self.varf_handler(y, u, fenics.TestFunction(y.function_space())), state.copy()
        while True:
            matrix, load = fenics.assemble_system(fenics.derivative(residual, y), residual, self.bc0)
            Solver(matrix).solve(step, load)
            y.vector().axpy(-1.0, step)
            if step.norm("l2") <= 1e-4 * y.vector().norm("l2"):  # The next step would be its square.
                break
        state[:] = y.vector()


class _Misfit(hp.Misfit):
    """hIPPYlib's own leaves the boundary values out of the objective."""

    def __init__(self, forms, bcs):
        trial, test = (
            forms.observed(kind(forms.state_space)) for kind in (fenics.TrialFunction, fenics.TestFunction)
        )
        self._mass, self._target, self._bcs = (
            fenics.assemble(inner(trial, test) * dx),
            forms.targets[0].vector(),
            bcs,
        )

    def cost(self, x):
        error = x[hp.STATE] - self._target
        return error.inner(self._mass * error) / 2

    def grad(self, i, x, out):
        self.apply_ij(i, hp.STATE, x[hp.STATE] - self._target, out)

    def setLinearizationPoint(self, x, gauss_newton_approx=False):
        pass

    def apply_ij(self, i, j, direction, out):
        out.zero()
        if i == j == hp.STATE:
            self._mass.mult(direction, out)
            for condition in self._bcs:
                condition.apply(out)


class _Prior(hp.LaplacianPrior):
    """Without the set-up for sampling, and for vectors too."""

    def __init__(self, forms, cost):
        u, w = fenics.TrialFunction(forms.control_space), fenics.TestFunction(forms.control_space)
        self.M = fenics.assemble(inner(u, w) * dx)
        self.R = cost * self.M
        if forms.smoothing:
            self.R.axpy(forms.smoothing, fenics.assemble(inner(fenics.grad(u), fenics.grad(w)) * dx), True)
        self.Rsolver, self.Msolver = Solver(self.R), Solver(self.M)
        self.mean = fenics.Function(forms.control_space).vector()
        self.mean[:] = forms.prior


def minimize(forms, case, algorithm, on_iterate):
    """`algorithm` is the number of Gauss-Newton steps. `on_iterate` gets the objective of each iterate."""
    homogeneous = [fenics.DirichletBC(condition) for condition in forms.bcs]
    for condition in homogeneous:
        condition.homogenize()
    spaces = [forms.state_space, forms.control_space, forms.state_space]
    equation = Equation(spaces, lambda *at: forms.residual(*at, 0), forms.bcs, homogeneous, forms.is_linear)
    prior = _Prior(forms, case.cost)
    model = hp.Model(equation, prior, _Misfit(forms, homogeneous))
    newton_cg(model, algorithm, lambda _, x: on_iterate(model.cost(x)[0]))


def newton_cg(model, algorithm, callback):
    settings = hp.ReducedSpaceNewtonCG_ParameterList()
    for name, value in {
        "rel_tolerance": 1e-12,
        "abs_tolerance": 0.0,
        "gdm_tolerance": 0.0,
        "max_iter": 100,
        "cg_max_iter": 1000,
        "GN_iter": int(algorithm),
        "print_level": -1,
    }.items():
        settings[name] = value
    solver = hp.ReducedSpaceNewtonCG(model, settings, callback)
    solver.solve([None, model.prior.mean.copy(), None])
