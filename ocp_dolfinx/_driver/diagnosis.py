"""What in a problem's forms may be the cause of a failure."""

from ocp_dolfinx._problem.problem import Problem
from ocp_dolfinx._ufl.dependencies import kinks_in


def explained(message: str, problem: Problem) -> str:
    """The message, and a word on operators that Newton's method may not get past."""
    for name, form in problem._forms.items():
        for variable, function in problem._variables.items():
            if kinks := set().union(*(kinks_in(part.integrand(), function) for part in form.integrals())):
                return (
                    f"{message}. {name} applies {' and '.join(sorted(kinks))} to {variable}: if that leaves "
                    "a kink, where it is not differentiable, smooth it, as sqrt(s**2 + width**2) does abs(s)"
                )
    return message
