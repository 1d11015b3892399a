"""What a solve returns, and what it can start from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dolfinx import fem

from ocp_dolfinx._problem.fingerprint import Fingerprint
from ocp_dolfinx._problem.problem import Problem

_FIELDS = ("state", "adjoint", "control", "postprocessed", "active_set", "multiplier")


@dataclass(frozen=True)
class Step:
    """One Newton step; iteration 0 is the start. `cost` and `penalty` are those of its stage."""

    level: int
    iteration: int
    objective: float
    residual: float
    cost: float
    step_length: float
    active: float
    cg_iterations: int
    penalty: float = 0.0


@dataclass(frozen=True)
class Start:
    """`fields` may hold `state`, `adjoint` and `unprojected`; `scalars` may hold `cost` and `penalty`.

    If it `is_resumed`, the optimizer keeps to that stage of its continuation instead of choosing anew.
    """

    fields: Mapping[str, fem.Function]
    scalars: Mapping[str, float] = field(default_factory=dict)
    is_resumed: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    """The solution. Without a control, `state` is its only function.

    Attributes:
        objective: `J` with the control's cost and sparsity term; None without `J`.
        residual: The relative defect of the optimality condition.
        control: The discrete control; for variational discretization, its values at the nodes.
        postprocessed: The pointwise projection of the gradient, at the nodes.
        projection: That projection itself, with its kinks, as a UFL expression.
        active_set: -1 at the lower bound, 1 at the upper bound, else 0.
        multiplier: Of the state bounds; positive at the upper bound.
        violation: The largest violation of the state bounds.
        h: The largest cell diameter.
    """

    problem: Problem
    converged: bool
    objective: float | None
    residual: float
    history: tuple[Step, ...]
    h: float
    dofs: Mapping[str, int]
    iterations: Mapping[str, int]
    seconds: Mapping[str, float]
    restart: Start
    state: fem.Function
    adjoint: fem.Function | None = None
    control: fem.Function | None = None
    postprocessed: fem.Function | None = None
    active_set: fem.Function | None = None
    projection: Any = None
    multiplier: fem.Function | None = None
    violation: float | None = None
    _extra_fields: Mapping[str, fem.Function] = field(default_factory=dict)
    _unprojected: fem.Function | None = None  # The argument of `projection`.
    _fingerprint: Fingerprint | None = None

    @property
    def fields(self) -> dict[str, fem.Function]:
        found = {name: function for name in _FIELDS if (function := getattr(self, name)) is not None}
        return found | dict(self._extra_fields)
