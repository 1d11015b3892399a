"""Expressions against NumPy's values of the same formulas."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st

from ocp_dolfinx import InputError
from ocp_dolfinx._io.problem_files._definitions import COORDINATES, Definition, Definitions
from ocp_dolfinx._io.problem_files._operations import FUNCTIONS
from ocp_dolfinx._io.problem_files._scope import Scope
from ocp_dolfinx._pointwise import evaluate_at

SQUARE = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
STATE = fem.Function(fem.functionspace(SQUARE, ("Lagrange", 1)))
POINTS = np.array([[0.3, -0.7, -0.2, 0.9], [0.4, 0.6, -1.3, -0.1], [0, 0, 0, 0]])
X1, X2, _ = POINTS
FUZZ = settings(derandomize=True, deadline=None, max_examples=400, database=None)


def symbol(text, allowed=COORDINATES, **parameters):
    entries = {name: Definition(f"parameters.{name}", value) for name, value in parameters.items()}
    scope = Scope(Definitions(entries), SQUARE, STATE)
    return scope.symbol(scope.value(text, allowed))


def values(text, at=POINTS, **parameters):
    return evaluate_at(symbol(text, **parameters), at)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x1^2", -(X1**2)),
        ("-2^2 + 2^3^2 + 2**-1", -4 + 512 + 0.5),
        ("2^-x1^2 * 3", 3 * 2 ** -(X1**2)),
        ("1 - x1 - x2 + 4 - -x1", 5 - X2),
        ("8 / 4 / 2 * x1", X1),
        ("x1^3 + x2^(4/2) + x1^-1", X1**3 + X2**2 + 1 / X1),
        ("1e-1 + .5 + 2. + 007", 9.6),
        ("abs(abs(x1)) + (abs(x1) == 0.7)", abs(X1) + (X1 == -0.7)),
        ("r", np.hypot(X1, X2)),
        ("phi", np.arctan2(X2, X1) % (2 * np.pi)),
        ("tan(x1) + sinh(x1) * cosh(x2) - tanh(x2)", np.tan(X1) + np.sinh(X1) * np.cosh(X2) - np.tanh(X2)),
        ("log(abs(x1)) + sign(x2) * sqrt(exp(x1))", np.log(abs(X1)) + np.sign(X2) * np.exp(X1 / 2)),
        ("atan2(x2, x1) + atan2(1, x1)", np.arctan2(X2, X1) + np.arctan2(1, X1)),
        ("clip(x1, -0.5, 0.5) + clip(x2, -inf, 0)", np.clip(X1, -0.5, 0.5) + np.minimum(X2, 0)),
        ("max(x1, x2, 0) + min(x1, inf)", np.maximum(np.maximum(X1, X2), 0) + X1),
        ("where(x1 > 0 and not x2 > 0 or x2 < -1, 1, 2)", [2, 2, 1, 1]),
        ("-0.5 < x1 <= 0.3", [1, 0, 1, 0]),
        ("3 * (x1 == 0.1 + 0.2) + (x1 != 0.9)", [4, 1, 1, 0]),
        ("where(1 > 2 or x1 > 0, x1, 0) + (1 < 2 and x2 > 0)", np.maximum(X1, 0) + (X2 > 0)),
        ("dot([[1, 2], [3, 4]] * [x1, x2], [0, 1]) / 2", 1.5 * X1 + 2 * X2),
        ("div(grad(x1^3 * x2))", 6 * X1 * X2),
        ("div(grad(r^(2/3) * cos(2/3*phi)))", 0),
        ("dot(grad(phi), [-x2, x1])", 1),
        ("dot(grad(3), [1, 1]) + div([1, pi]) + div(grad(0 * x1))", 0),
        ("−2·x₁² × π + 3π/2 + ½", -2 * X1**2 * np.pi + 1.5 * np.pi + 0.5),
        ("10⁻² * cos(φ)\u00a0*\n(x1 ≤ 0)", 0.01 * X1 / np.hypot(X1, X2) * (X1 <= 0)),
        ("SIN(X1) * Pi * (x1 > 0 AND x2 > 0)", np.sin(X1) * np.pi * (X1 > 0) * (X2 > 0)),
        (" + ".join(f"x1/{k}" for k in range(1, 300)), X1 * sum(1 / k for k in range(1, 300))),
    ],
)
def test_values(text, expected):
    np.testing.assert_allclose(values(text), np.broadcast_to(expected, 4), atol=1e-8)


def test_parameters_come_in_any_order_and_with_any_name():
    found = values("a + R", a="lambda * λ", R=2.0, **{"lambda": "x1 + R", "λ": "x2"})
    np.testing.assert_allclose(found, (X1 + 2) * X2 + 2)


def test_phi_does_not_jump_on_round_off_below_its_ray():
    x = np.array([[1, 1, 1e-6, 1e6, 1, 1], [0, -2e-16, -1e-17, -1e-10, -0.0, -1e-6], np.zeros(6)])
    found = values("phi", x)
    assert np.all(found >= 0)
    np.testing.assert_allclose(found, [0, 0, 0, 0, 0, 2 * np.pi - 1e-6], atol=1e-8)


def test_integer_powers_of_the_state_have_derivatives_at_zero():
    STATE.x.array[:] = 0
    form = symbol("y^k + y^(2*k)", ("y",), k=1.0) * ufl.dx
    for _ in range(2):
        form = ufl.derivative(form, STATE, fem.Constant(SQUARE, 1.0))
    assert fem.assemble_scalar(fem.form(form)) == pytest.approx(2)


def test_one_compiled_form_serves_all_values_of_a_parameter():
    def signature(k):
        return (symbol("r^(1/a) + r^(2/a) + b * x1", a=k + 2.5, b=1.0 * k) * ufl.dx).signature()

    # Enough Constants that their count gains a digit, which would reorder a sum.
    assert len({signature(k) for k in range(400)}) == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x1", r"operator is missing.*2\*x1"),
        ("1/2π", "operator is missing"),
        ("0x1", "operator is missing"),
        ("x1(1 - x1)", r"x1\*\("),
        ("0,5 * x1", "decimal comma; write 0.5"),
        ("clip(x1, -0,5, 1)", "decimal comma"),
        ("max(x1, 0,5)", "decimal comma"),
        ("x * 2", "x1, x2"),
        ("sin(y)", "write x2"),
        ("dn(x1)", "on the boundary"),
        ("x3", "dimension 2"),
        ("R", "unknown name 'R'"),
        ("sinn(x1)", "did you mean 'sin'"),
        ("sin x1", "operator is missing"),
        ("sin", "is a function"),
        ("atan2(x1)", "takes 2 arguments, not 1"),
        ("(x1 + 1", r"'\)' is missing"),
        ("x1 +", "a value is missing"),
        ("x1 = 0", "compare with =="),
        ("10^10^10", "too large"),
        ("1e999", "too large"),
        ("exp(1000)", "too large"),
        ("1/0", "division by zero"),
        ("1 / (0 * x1)", "division by zero"),
        ("x1 / (1 - 1)", "division by zero"),
        ("(-8)^(1/3)", "not a real number"),
        ("sqrt(-1)", "not a real number"),
        ("inf - inf", "not a real number"),
        ("nan", "NaN"),
        ("clip(x1, 1, 0)", "crossed"),
        ("[1, 2] + 0", "cannot add a vector of length 2 and a scalar"),
        ("[1, 2] * [x1, x2]", "dot"),
        ("dot([1, 2], [1, 2, 3])", "length 3"),
        ("sin([1, 2])", "needs a scalar"),
        ("[[1, 2], 3]", "one shape"),
        ("div(x1)", "needs a vector"),
        ("where(x1, 1, 2)", "needs a condition"),
        ("__import__('os').system('true')", "unexpected"),
        ("x1.real", "unexpected"),
        ("(" * 1000 + "1" + ")" * 1000, "limit is 40"),
        ("-" * 3000 + "1", "limit is 40"),
        ("x1*" * 1000 + "1", "limit is 40"),
        ("1<" * 1500 + "1", "limit is 40"),
        ("1+" * 3000 + "1", "limit is 4000"),
        ("div(grad(" * 8 + "r" + "))" * 8, "limit is 10000"),
    ],
    ids=lambda text: text[:24],
)
def test_refusals_name_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        symbol(text)


def test_limits_and_rules_hold_through_parameters():
    with pytest.raises(InputError, match="a -> b -> a"):
        symbol("a", a="b + 1", b="2 * a")
    with pytest.raises(InputError, match="limit is 40"):
        symbol("p0", p2000="x1", **{f"p{k}": f"p{k + 1}" for k in range(2000)})
    with pytest.raises(InputError, match="limit is 10000"):
        symbol("p0", p15="x1", **{f"p{k}": f"p{k + 1} * p{k + 1}" for k in range(15)})
    with pytest.raises(InputError, match="y is the state"):
        symbol("a", a="y^2")
    with pytest.raises(InputError, match="parameters.a: division by zero"):
        symbol("a", a="1 / b", b=0.0)


def test_the_deepest_expression_compiles():
    expected = 0.5
    for _ in range(38):
        expected = math.sin(expected)
    STATE.x.array[:] = 0.5
    nested = symbol("sin(" * 38 + "y" + ")" * 38, ("y",))
    assert fem.assemble_scalar(fem.form(nested * ufl.dx(degree=1))) == pytest.approx(expected)


def accepted_or_refused(text):
    try:
        result = symbol(text, (*COORDINATES, "y", "n"), a=2.0, v="[x1, a]")
    except InputError as error:
        assert 0 < len(str(error)) < 500
    else:
        assert ufl.algorithms.expand_derivatives(result).ufl_free_indices == ()


ATOMS = st.sampled_from(
    ["0", "1", "2.5", "1e300", "inf", "x1", "x2", "r", "phi", "y", "n", "a", "v", "[0, 0]"]
)
OPERATORS = ["+", "-", "*", "/", "^", "<", ">=", "==", "!=", " and ", " or "]


def compound(inner):
    templates = [f"({{}}{operator}{{}})" for operator in OPERATORS] + ["[{}, {}]", "(-{})", "(not {})"]
    templates += [f"{name}({', '.join(['{}'] * count)})" for name, count in FUNCTIONS.items()]
    operands = st.lists(inner, min_size=1, max_size=3)
    return st.builds(lambda template, each: template.format(*each * 3), st.sampled_from(templates), operands)


@FUZZ
@given(st.text() | st.lists(ATOMS | st.sampled_from([*OPERATORS, *FUNCTIONS, *"()[],.π² "])).map("".join))
def test_any_text_is_accepted_or_refused(text):
    accepted_or_refused(text)


@FUZZ
@given(st.recursive(ATOMS, compound, max_leaves=8))
def test_any_well_formed_expression_is_accepted_or_refused(text):
    accepted_or_refused(text)


@FUZZ
@given(
    st.recursive(
        st.sampled_from(["x1", "x2", "1.5", "2.0", "0.25"]),
        lambda inner: (
            st.builds("{} {} {}".format, inner, st.sampled_from("+-*"), inner)
            | st.builds(
                str.format, st.sampled_from(["-{}", "({})", "({})**2", "{}/1.5", "{} / 2.0**-x1"]), inner
            )
        ),
        max_leaves=8,
    )
)
def test_precedence_is_that_of_python(text):
    expected = np.broadcast_to(eval(text, {"x1": X1, "x2": X2}), 4)
    np.testing.assert_allclose(values(text), expected, rtol=1e-9, atol=1e-9)
