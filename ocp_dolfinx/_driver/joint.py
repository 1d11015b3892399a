"""Experiments that share controls: discretized together, started and checked."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._controls.varying import VaryingUnknown
from ocp_dolfinx._driver.discrete import DiscreteProblem
from ocp_dolfinx._driver.discretization import discretization_of
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._driver.start import FirstIterate
from ocp_dolfinx._driver.unknowns import Outcome, Unknowns
from ocp_dolfinx._driver.verification import require_small_error
from ocp_dolfinx._fem.assembler import Options, assembler_for
from ocp_dolfinx._interfaces import BoundedValues, Vector
from ocp_dolfinx._linalg.matrices import multiply
from ocp_dolfinx._models.joint import Guesses, JointEvaluation, JointModel, Summand
from ocp_dolfinx._models.verification import VerificationError
from ocp_dolfinx._optimize.normal_map import Iterate
from ocp_dolfinx._problem.experiments import LONE, Named, distinct_names, joint_controls
from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._runtime.parallel import anywhere
from ocp_dolfinx._runtime.reporting import about, report

_SAME_TERM = 1e-6  # Values that differ by a smaller share count as equal.


@dataclass(frozen=True)
class _Shares:
    """Takes an experiment's vector of controls out of the `length` of all.

    Each control has a place among all, and one in the experiment. Parameters may belong to another rank
    there.
    """

    comm: MPI.Comm
    places: Sequence[tuple[slice, slice]]
    length: int

    @cached_property
    def _moved_sizes(self) -> list[int]:
        """For each control the number of its values if they change ranks, and else zero."""
        sizes = np.array([[place.stop - place.start for place in pair] for pair in self.places])
        return (self.comm.allreduce(sizes[:, 0]) * (self.comm.allreduce(np.ptp(sizes, axis=1)) > 0)).tolist()

    def apply(self, values: Vector, transpose: bool) -> Vector:
        image = np.zeros(self.length if transpose else self.places[-1][1].stop)
        for pair, moved in zip(self.places, self._moved_sizes, strict=True):
            source, target = pair[::-1] if transpose else pair
            own = values[source]
            own = self.comm.allreduce(own if len(own) else np.zeros(moved)) if moved else own
            image[target] = own[: target.stop - target.start]
        return image


class JointProblem(Unknowns):
    """The optimizer's `Program` for the sum of the `members`, which lack their controls' own terms.

    `uses` has for each control the pairs of a member's name and the control's number in that member.
    """

    def __init__(self, members: Mapping[str, DiscreteProblem], is_bare: bool) -> None:
        self.members = members
        named = joint_controls({where: member.problem for where, member in members.items()})
        self.uses = [
            [(where, list(members[where].problem.controls).index(own)) for where, own in uses]
            for uses in named.values()
        ]
        unknowns = [self._shared(name, uses) for name, uses in zip(named, self.uses, strict=True)]
        super().__init__(next(iter(members.values())).assembler, unknowns, is_bare)
        self._numbers = {use: number for number, uses in enumerate(self.uses) for use in uses}
        pairs = [(each, where) for where, member in members.items() for each in member.constraints]
        names = distinct_names([(each.name, where) for each, where in pairs])
        self.constraints = [each._replace(name=name) for (each, _), name in zip(pairs, names, strict=True)]
        self.model = JointModel(list(self._summands()), self.corrections())
        bounded = [member.state_bounds for member in members.values() if member.state_bounds]
        self.state_bounds = _concatenated(bounded) if bounded else None
        self.memory = min(member.memory for member in members.values())

    def _shared(self, name: str, uses: Sequence[tuple[str, int]]) -> Unknown:
        first, *others = found = [self.members[where].unknowns[number] for where, number in uses]
        for (where, _), other in zip(uses[1:], others, strict=True):
            if anywhere(first.space.comm, difference := _difference(first, other)):
                raise InputError(
                    f"the experiments {uses[0][0]} and {where} cannot share the control '{name}': "
                    f"{max(first.space.comm.allgather(difference))}"
                )
            if first.is_field and not math.isclose(_own_term(first), _own_term(other), rel_tol=_SAME_TERM):
                message = (
                    f"The conditions of the experiments {uses[0][0]} and {where} give the control '{name}' "
                    f"different energies. Only that of {uses[0][0]} counts."
                )
                report(first.space.comm, logging.WARNING, message)
        for each in found:
            each.is_shared = bool(others)
        renamed = copy(first)
        renamed.name = name
        return renamed

    def _summands(self) -> Iterator[Summand]:
        integrals = states = slice(0, 0)
        for where, member in self.members.items():
            places = [(self.parts[self._numbers[where, k]], part) for k, part in enumerate(member.parts)]
            integrals = slice(integrals.stop, integrals.stop + len(member.constraints))
            bounded = member.state_bounds
            states = slice(states.stop, states.stop + (len(bounded.lower) if bounded else 0))
            yield Summand(
                member.model, _Shares(self.comm, places, self.size), integrals, states if bounded else None
            )

    def outcomes(self, iterate: Iterate) -> dict[str, Outcome]:
        evaluation, pieces, found = iterate.evaluation, self.pieces_of(iterate.projection), {}
        parts = cast(JointEvaluation, evaluation.lagrangian).parts
        for (where, member), summand, part in zip(
            self.members.items(), self.model.summands, parts, strict=True
        ):
            numbers = [self._numbers[where, k] for k in range(len(member.unknowns))]
            found[where] = Outcome(
                part,
                evaluation.outer.slope[summand.integrals],
                summand.own_bounds(evaluation.bounded),
                [(self.unknowns[number], pieces[number]) for number in numbers],
                summand.integrals,
            )
        return found


def _difference(first: Unknown, other: Unknown) -> str:
    """Why two discretizations of a control are not the same; empty if they are."""
    times = [
        each.space.steps.ends if isinstance(each, VaryingUnknown) else np.zeros(0) for each in (first, other)
    ]
    if not np.array_equal(times[0], times[1]):
        return "it varies in time, but not on the same steps in both; give it steady=True, or each its own"
    if not first.is_field:
        return ""
    if first.size != other.size:
        return "their gradients have different degrees; choose the discretization 'constant' or 'linear'"
    bounds = [[end for piece in each.pieces for end in (piece.lower, piece.upper)] for each in (first, other)]
    is_same = all(map(np.array_equal, *bounds))
    return "" if is_same else "their conditions or their bounds on the state give it different bounds"


def _own_term(unknown: Unknown) -> float:
    """What a constant control pays beyond its cost in L². Other walls make a Dirichlet energy differ."""
    square = unknown.smoothing_square(unknown.deviation(np.ones(unknown.size)))
    return unknown.space.comm.allreduce(square) / 2 + unknown.missed_cost


def _concatenated(parts: Sequence[BoundedValues]) -> BoundedValues:
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(p, name) for p in parts])
        for name in ("lower", "upper", "weights", "parts")
    }
    return replace(parts[0], **joined)


class FirstJointIterate(FirstIterate):
    """The `FirstIterate` of a `JointProblem`. A shared control begins as in the first member that has it."""

    def __init__(self, joint: JointProblem, start: Start) -> None:
        starts = start.experiments or {where: _for_any_state(start) for where in joint.members}
        firsts = {}
        for where, member in joint.members.items():
            own = starts.get(where, Start({}))
            values = {
                member.unknowns[number].name: start.values[unknown.name]
                for unknown, uses in zip(joint.unknowns, joint.uses, strict=True)
                for place, number in uses[:1]
                if place == where and unknown.name in start.values
            }
            # One adjoint does not give the gradient of the sum.
            fields = {name: field for name, field in own.fields.items() if name != "adjoint"}
            own = replace(own, fields=fields, values=values)
            firsts[where] = discretization_of(member.problem).first_iterate(member, own)
        owners = [uses[0] for uses in joint.uses]
        self._discrete, self._start, self._has_adjoint = cast(DiscreteProblem, joint), start, False
        self.values = np.concatenate(
            [firsts[where].values[joint.members[where].parts[k]] for where, k in owners]
        )
        self.stored = [firsts[where].stored[k] for where, k in owners]
        self.multipliers = np.concatenate([first.multipliers for first in firsts.values()])
        self.guesses = [Guesses([first.guesses.pop() for first in firsts.values()])]

    @property
    def _is_from_result(self) -> bool:
        return bool(self._start.experiments)


def _for_any_state(start: Start) -> Start:
    """Of a lone problem's start, what does not depend on its state."""
    return replace(start, fields={k: f for k, f in start.fields.items() if k != "state"}, multiplier=None)


def verify_joint(joint: JointProblem, iterate: Iterate, tolerance: float) -> None:
    """Raises `VerificationError` unless each member's equations, and the sum of their gradients, hold."""
    error, outcomes = np.zeros(joint.size), joint.outcomes(iterate)
    for (where, member), summand in zip(joint.members.items(), joint.model.summands, strict=True):
        try:
            missed = discretization_of(member.problem).gradient_error(member, outcomes[where], tolerance)
        except VerificationError as failure:
            failure.experiment = where
            raise
        error += multiply(summand.selection, missed, transpose=True)
    require_small_error(iterate, error, tolerance)


class Discretized(NamedTuple):
    """A lone problem or experiments as the optimizer's `program`, with what starts and checks it."""

    program: DiscreteProblem | JointProblem
    first_iterate: Callable[[Any, Start], FirstIterate]
    verify: Callable[[Any, Iterate, float], None]


def alone(program: DiscreteProblem) -> Discretized:
    kind = discretization_of(program.problem)
    return Discretized(program, kind.first_iterate, kind.verify)


@contextmanager
def discretized(
    problems: Named, options: Options, is_bare: bool = False, levels_below: int = 0
) -> Iterator[Discretized]:
    """The arguments are those of a `DiscreteProblem`. Its PETSc objects last as long as the context."""
    with ExitStack() as stack:
        members = {}
        for name, problem in problems.items():
            with about(f"the experiment {name}") if name else nullcontext():
                assembler = stack.enter_context(assembler_for(problem, options))
                members[name] = discretization_of(problem).discrete(
                    assembler, is_bare, levels_below, bool(name)
                )
        if LONE in members:
            yield alone(members[LONE])
        else:
            yield Discretized(JointProblem(members, is_bare), FirstJointIterate, verify_joint)
