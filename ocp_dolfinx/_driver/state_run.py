"""Solving a problem without a control on one mesh."""

import numpy as np

from ocp_dolfinx._driver.result import Result, Start
from ocp_dolfinx._driver.settings import ACCURACY_PER_TOLERANCE, Settings, common_entries, fit_of
from ocp_dolfinx._driver.start import first_state
from ocp_dolfinx._fem.assembler import Assembler
from ocp_dolfinx._fem.operators import Assembled, Variables
from ocp_dolfinx._interfaces import ObjectiveTerm, Point
from ocp_dolfinx._models.state_equation import NO_CONTROL, Guess, StateEquation
from ocp_dolfinx._models.verification import VerificationError, sturdier_accuracy, verify_state
from ocp_dolfinx._objectives.outer import OuterTerm
from ocp_dolfinx._objectives.points import PointTerm
from ocp_dolfinx._problem.statement import functions_of_integrals, misfits_of, objective_integrals
from ocp_dolfinx._runtime.exceptions import SolverError


def solve_state(assembler: Assembler, settings: Settings, start: Start | None) -> Result:
    problem, variables = assembler.problem, Variables(assembler)
    state, F = first_state(assembler, start), assembler.prepare(problem.F)
    equation = StateEquation(variables, F)
    accuracy, residual = ACCURACY_PER_TOLERANCE * settings.tolerance, 0.0
    while True:
        state = equation.solve(NO_CONTROL, Guess(state), accuracy).values
        point = Point(state, NO_CONTROL)
        try:
            if settings.is_final:
                residual = verify_state(Assembled(variables, F), equation, point, settings.tolerance)
            break
        except VerificationError as error:
            accuracy = sturdier_accuracy(equation.solver, accuracy, error)
    misfits = [PointTerm(variables, misfit) for misfit in misfits_of(problem)]
    integrals = Assembled(variables, assembler.prepare(objective_integrals(problem)))(point)
    outer = [OuterTerm(variables, term, assembler.prepare) for term in functions_of_integrals(problem.J)]
    terms: list[ObjectiveTerm] = [*misfits, *outer]
    objective = None if problem.J is None else integrals + sum(term.value(point) for term in terms)
    if objective is not None and not np.isfinite(objective):
        raise SolverError("the objective is not finite")
    assembler.write(problem.y, state)
    return Result(
        **common_entries(assembler, equation.solver, point, 0),
        converged=True,
        objective=objective,
        residual=residual,
        history=(),
        seconds=settings.seconds(),
        restart=Start({"state": assembler.function(state, "state")}),
        terms={}
        if objective is None
        else {"misfit": objective, "cost": 0.0, "smoothing": 0.0, "sparsity": 0.0},
        fits=tuple(fit_of(term.misfit, term.rows, term.fitted(point), assembler.comm) for term in misfits),
    )
