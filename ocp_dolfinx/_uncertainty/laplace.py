"""`uncertainty`, and what it returns."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ocp_dolfinx._driver.overview import aligned, control_rows, html_table
from ocp_dolfinx._driver.result import ControlValues, Result, mesh_of, problems_of, require_current
from ocp_dolfinx._driver.series import Series
from ocp_dolfinx._driver.unknowns import Unknowns
from ocp_dolfinx._fem.assembler import Options
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._linalg.fields import ratio
from ocp_dolfinx._problem.controls import entry_labels
from ocp_dolfinx._problem.experiments import Named, require_independent
from ocp_dolfinx._problem.problem import with_objective
from ocp_dolfinx._problem.schemes import SCHEMES
from ocp_dolfinx._problem.terms import PointMisfit
from ocp_dolfinx._runtime.exceptions import InputError, SolverError
from ocp_dolfinx._runtime.reporting import report
from ocp_dolfinx._ufl.blocks import parts_of
from ocp_dolfinx._ufl.dependencies import holds
from ocp_dolfinx._uncertainty.linearized import Linearized, by_control, linearized
from ocp_dolfinx._uncertainty.posterior import SAMPLING, Posterior
from ocp_dolfinx._uncertainty.priors import Prior
from ocp_dolfinx._uncertainty.refined import refined_gradient
from ocp_dolfinx._uncertainty.sensors import candidate_readings, sensor_gains
from ocp_dolfinx._uncertainty.validity import marked_entries, named, of_bounds, of_misfit, of_priors
from ocp_dolfinx._uncertainty.variance import VARIANCE_ERROR


def uncertainty(result: Result, **options: Any) -> "Uncertainty":
    """Error bars for the controls of a result. Collective.

    This is the Laplace approximation, with J as the negative log-likelihood, the controls' own terms as their
    prior, and the Gauss-Newton Hessian. So each `PointMisfit` needs its true `sigma`. Whatever casts doubt on
    the error bars is logged, and kept in `warnings`.

    Args:
        result: A converged result of `solve`, for a problem or for experiments.
        options: The `*_options` keywords of `solve`.

    Returns:
        The standard deviations, and what follows from the whole distribution.

    Raises:
        InputError: The result is none of that, its problem has changed since, or a control has no finite
            variance, as a function without a `covariance` in two or three dimensions.
        SolverError: An equation could not be solved.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, lamp = fem.Function(V), ufl.TestFunction(V), ocp.ParameterControl(domain, cost=0)
        >>> J = ocp.PointMisfit(y, [[0.2, 0.2], [0.7, 0.4]], [1.0, 1.2], sigma=0.1)
        >>> result = ocp.solve(ocp.Problem((y - lamp.function) * v * ufl.dx, J, y, lamp))
        >>> round(float(ocp.uncertainty(result).std["control"]), 4)
        0.0707
    """
    return Uncertainty(result, **options)


class Uncertainty:
    """The distribution of the controls around a result. Its methods are collective.

    Args:
        result: As for `uncertainty`, which makes one.
        options: Likewise.

    Attributes:
        result: The result, whose controls are the mean.
        std: The standard deviation of each control by its name, shaped like its values: an array, a function
            or a `Series`. A value that equal bounds fix has 0.
        names: Those of all steady parameters, entry by entry, in the order of their declaration.
        covariance: Their covariance matrix.
        correlation: Their correlation matrix.
        eigenvalues: Those of the misfit's Hessian against the prior, largest first, as far as they matter.
            Those above 1 count the directions that the data determine; one without a prior is infinite.
        discretization_error: Like `std`: by about how much the mesh and the time steps have moved each
            control. It is empty if that is not known.
        warnings: A sentence for each reason why the error bars may not hold.

    Example:
        >>> domain = ocp.mesh.rectangle(MPI.COMM_WORLD, level=2)
        >>> V = fem.functionspace(domain.mesh, ("Lagrange", 1))
        >>> y, v, lamp = fem.Function(V), ufl.TestFunction(V), ocp.ParameterControl(domain, cost=0)
        >>> J = ocp.PointMisfit(y, [[0.2, 0.2], [0.7, 0.4]], [1.0, 1.2], sigma=0.1)
        >>> found = ocp.uncertainty(ocp.solve(ocp.Problem((y - lamp.function) * v * ufl.dx, J, y, lamp)))
        >>> round(found.of(2 * y * ufl.dx), 4), found.rank_sensors(y, [[0.5, 0.5]], 0.1).round(4).tolist()
        (0.1414, [0.4055])
    """

    def __init__(self, result: Result, **options: Any) -> None:
        if not isinstance(result, Result) or not result.controls or not result.converged:
            raise InputError("error bars need the converged Result of a solve with a control")
        self.result, self._options = result, Options(**options)
        with self._linearized() as (at, prior):
            self._posterior = Posterior(prior, at.curvature)
            self.eigenvalues: np.ndarray = self._posterior.eigenvalues()
            variance, error = self._posterior.variance(prior)
            self.std = by_control(result, at.program, np.sqrt(variance))
            self.names, self.covariance = self._of_parameters(at.program, prior)
            found = [*of_bounds(result, at), *of_priors(at.program), *of_misfit(result, self.eigenvalues)]
            if error > 2 * VARIANCE_ERROR:
                found.append(f"A variance may be off by {error:.0%}, as the controls have very many modes.")
            self.discretization_error: dict[str, ControlValues] = {}
            found += self._check_discretization(at, prior, variance)
        spreads = np.sqrt(np.diag(self.covariance))
        self.correlation: np.ndarray = ratio(self.covariance, np.outer(spreads, spreads))
        np.fill_diagonal(self.correlation, 1.0)
        self.warnings: tuple[str, ...] = tuple(dict.fromkeys(found))
        for warning in self.warnings:
            report(prior.comm, logging.WARNING, warning)
        self._figures = std_figures(self)

    @contextmanager
    def _linearized(self, changed: Named | None = None) -> Iterator[tuple[Linearized, Prior]]:
        require_current(self.result)
        with linearized(self.result, changed or problems_of(self.result), self._options) as at:
            yield at, Prior(at)

    def _of_parameters(self, program: Unknowns, prior: Prior) -> tuple[tuple[str, ...], np.ndarray]:
        names, slots = list[str](), [np.zeros(0)]
        numbered = by_control(self.result, program, prior.joined(1.0 + np.arange(prior.count)))
        for unknown in program.unknowns:
            if isinstance(own := numbered[unknown.name], np.ndarray):
                names += entry_labels(unknown.name, unknown.declared)
                slots.append(own.ravel())
        places = np.concatenate(slots).astype(int)  # Zero for one that is fixed.
        return tuple(names), np.pad(self._posterior.dense_covariance(), (1, 0))[np.ix_(places, places)]

    def _check_discretization(self, at: Linearized, prior: Prior, variance: Vector) -> list[str]:
        gradient = at.gradient()
        try:
            difference = refined_gradient(self.result, self._options) - gradient
        except (InputError, SolverError) as error:
            return [f"The error bars leave out the discretization's error, which is not known: {error}."]
        orders = [SCHEMES[each.time.scheme].order for each in problems_of(self.result).values() if each.time]
        shift = self._posterior.apply(prior, difference) / (1 - 2.0 ** -min(orders, default=np.inf))
        self.discretization_error = by_control(self.result, at.program, shift)
        shares = ratio(np.abs(shift), np.sqrt(variance))
        if not (labels := marked_entries(at.program, shares > 1)):
            return []
        largest = prior.comm.allreduce(shares.max(initial=0), op=max)
        steps = " or more time steps" * bool(orders)
        return [
            f"The discretization moves {named(labels)} by up to {largest:.2g} standard deviations, which "
            f"the error bars leave out. Take a finer mesh{steps}."
        ]

    def sample(self, n: int, seed: int = 0) -> list[dict[str, ControlValues]]:
        """Draw from the distribution, which knows no bounds.

        Args:
            n: The number of samples.
            seed: The same one gives the same samples, on any number of ranks.

        Returns:
            For each sample the values of each control by its name.

        Raises:
            InputError: An argument is no whole number, or the problem has changed.
        """
        for name, value in (("n", n), ("seed", seed)):
            if not isinstance(value, Integral) or not 0 <= value < 2**63:
                raise InputError(f"{name} must be a whole number, zero or more, not {value!r}")
        with self._linearized() as (at, prior):
            deviations = (self._posterior.draw(prior, (SAMPLING, seed, k)) for k in range(n))
            return [by_control(self.result, at.program, at.evaluation.control + each) for each in deviations]

    def _with_objective(
        self, term: ufl.Form | PointMisfit, experiment: int | str | None
    ) -> tuple[str, Named]:
        """The experiment that a term belongs to, and all problems, in which it is the whole objective."""
        problems = problems_of(self.result)
        held = term if isinstance(term, ufl.Form) else term.expression
        if experiment is None:
            owners = [
                name for name, problem in problems.items() if any(holds(held, y) for y in parts_of(problem.y))
            ]
            owners = owners or list(problems)[:1]
        else:
            owners = [name for k, name in enumerate(problems) if name and experiment in (k, name)]
        if len(owners) != 1:
            cause = "several experiments fit" if owners else f"the result has no experiment {experiment!r}"
            names = ", ".join(problems) or "there are none, so leave it out"
            raise InputError(f"{cause}; say with experiment= which one is meant: {names}")
        changed = {
            name: with_objective(each, term if name in owners else None) for name, each in problems.items()
        }
        require_independent(changed)
        return owners[0], changed

    def of(self, form: ufl.Form, *, experiment: int | str | None = None) -> float:
        """The standard deviation of an integral, to first order.

        Args:
            form: An integral of the state and the controls. With time it is integrated over time too.
            experiment: The place or the name of the one that is meant, if the form's state does not tell.

        Returns:
            A number, equal on all ranks.

        Raises:
            InputError: The form does not fit the problem, or that has changed.
        """
        return self.estimate(form, experiment=experiment)[1]

    def estimate(self, form: ufl.Form, *, experiment: int | str | None = None) -> tuple[float, float]:
        """An integral at the result, with its error bar.

        Args:
            form: As for `of`.
            experiment: Likewise.

        Returns:
            Its value and its standard deviation.

        Raises:
            InputError: The form does not fit the problem, or that has changed.
        """
        if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
            raise InputError("expected an integral without test or trial functions, such as y * dx")
        with self._linearized(self._with_objective(form, experiment)[1]) as (at, prior):
            gradient = at.gradient()
            variance = prior.comm.allreduce(float(gradient @ self._posterior.apply(prior, gradient)))
            return at.value(), max(variance, 0.0) ** 0.5

    def rank_sensors(
        self,
        expression: ufl.core.expr.Expr,
        points: ArrayLike,
        sigma: ArrayLike,
        times: ArrayLike | None = None,
        *,
        experiment: int | str | None = None,
    ) -> np.ndarray:
        """How much one further sensor would tell, at each of some places.

        Args:
            expression: What it would read, as in a `PointMisfit`.
            points: The candidates, of shape (n, dim).
            sigma: The standard deviation of its noise: a number, or one for each candidate.
            times: With time, those at which it would read.
            experiment: As for `of`.

        Returns:
            For each candidate the gain in the logarithm of the precision's determinant. The largest is the
            best.

        Raises:
            InputError: An argument does not fit the problem, or that has changed.
        """
        readings, count = candidate_readings(expression, points, sigma, times)
        where, problems = self._with_objective(readings, experiment)
        if problems[where].time is not None and times is None:
            raise InputError("in a problem with time, give the times at which the sensor would read")
        with self._linearized(problems) as (at, prior):
            return sensor_gains(self._posterior, at, prior, where, count)

    def __repr__(self) -> str:
        return aligned(self._overview())

    def _repr_html_(self) -> str:
        return html_table(self._overview())

    def _overview(self) -> list[tuple[str, str]]:
        controls = {
            name: {**each.summary, **self._figures[name]} for name, each in self.result.controls.items()
        }
        return [*control_rows(controls).items(), *(("warning", warning) for warning in self.warnings)]


def std_figures(found: Uncertainty) -> dict[str, dict[str, Any]]:
    """What each control's summary gains. Collective."""
    comm = mesh_of(found.result).comm
    return {name: _figures(values, comm) for name, values in found.std.items()}


def _figures(std: ControlValues, comm: MPI.Comm) -> dict[str, Any]:
    """The numbers for steady parameters, and else the largest value."""
    if isinstance(std, np.ndarray):
        return {"std": std.tolist()}
    values = std.values if isinstance(std, Series) else std.x.array
    return {"std": comm.allreduce(float(values.max(initial=0)), op=max)}
