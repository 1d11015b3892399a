"""The sum of several models that share controls."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ocp_dolfinx._interfaces import (
    Action,
    BoundedValues,
    Evaluation,
    Hessian,
    ObjectiveTerm,
    Point,
    Response,
    Traits,
    Vector,
)
from ocp_dolfinx._linalg.matrices import multiply, multiply_sum, total


class Summand(NamedTuple):
    """A `model`, and the operator that takes its vector of controls out of the whole.

    Its integrals have the places `integrals` among all, and its bounded values the places `states`.
    """

    model: Any
    selection: Any
    integrals: slice
    states: slice | None

    def own_bounds(self, bounded: BoundedValues | None) -> BoundedValues | None:
        if bounded is None or self.states is None:
            return None
        arrays = (bounded.values, bounded.lower, bounded.upper, bounded.weights)
        values, lower, upper, weights = (array[self.states] for array in arrays)
        return BoundedValues(values, lower, upper, weights, bounded.penalty)


class Guesses(NamedTuple):
    """Where each summand's solves begin."""

    parts: Sequence[Any]


class JointModel:
    """The `Model` that sums the `summands` and the `corrections`, which read the control alone."""

    def __init__(self, summands: Sequence[Summand], corrections: Sequence[ObjectiveTerm]) -> None:
        self.summands, self.corrections = summands, corrections
        traits = [summand.model.traits for summand in summands]
        self.traits = Traits(
            is_quadratic=all(each.is_quadratic for each in traits),
            is_convex=all(each.is_convex for each in traits),
            is_state_affine=all(each.is_state_affine for each in traits),
            is_small=all(each.is_small for each in traits),
            factorization_price=min(each.factorization_price for each in traits),
            readings=sum(each.readings for each in traits),
        )

    @property
    def is_exact(self) -> bool:
        return all(summand.model.is_exact for summand in self.summands)

    def at(self, control: Vector, accuracy: float, near: "Guesses | JointEvaluation") -> "JointEvaluation":
        pairs = zip(self.summands, near.parts, strict=True)
        parts = [each.model.at(multiply(each.selection, control), accuracy, own) for each, own in pairs]
        return JointEvaluation(self, control, parts)


class JointEvaluation:
    """The `Evaluation` of a `JointModel`, with those of its summands as `parts`."""

    def __init__(self, model: JointModel, control: Vector, parts: Sequence[Evaluation]) -> None:
        self._model, self.control, self.parts = model, control, parts
        self._pairs, self._point = list(zip(model.summands, parts, strict=True)), Point(np.zeros(0), control)
        self.value = sum(part.value for part in parts) + sum(t.value(self._point) for t in model.corrections)
        self.integrals = np.concatenate([part.integrals for part in parts])
        self.state = np.concatenate([np.zeros(0), *(p.state for each, p in self._pairs if each.states)])

    @property
    def point(self) -> list[Any]:
        return [part.point for part in self.parts]

    def _summed(self, duals: Iterable[Vector]) -> Vector:
        pairs = zip(self._model.summands, duals, strict=True)
        return total(multiply(each.selection, dual, transpose=True) for each, dual in pairs)

    def gradient(self) -> Vector:
        own = (term.by_control(self._point) for term in self._model.corrections)
        return total([self._summed(part.gradient() for part in self.parts), *own])

    def gradient_magnitude(self) -> Vector:
        own = (np.abs(term.by_control(self._point)) for term in self._model.corrections)
        return total([self._summed(part.gradient_magnitude() for part in self.parts), *own])

    def value_error(self) -> float:
        return sum(part.value_error() for part in self.parts)

    def guess_at(self, control: Vector) -> Guesses:
        return Guesses([part.guess_at(multiply(each.selection, control)) for each, part in self._pairs])

    def with_multipliers(self, multipliers: Vector, bounded: BoundedValues | None) -> "JointEvaluation":
        parts = [
            p.with_multipliers(multipliers[each.integrals], each.own_bounds(bounded))
            for each, p in self._pairs
        ]
        return JointEvaluation(self._model, self.control, parts)

    def _owner_of(self, index: int) -> tuple[Summand, Evaluation]:
        return next(pair for pair in self._pairs if index < pair[0].integrals.stop)

    def integral_gradient(self, index: int) -> Vector:
        summand, part = self._owner_of(index)
        return multiply(summand.selection, part.integral_gradient(index - summand.integrals.start), True)

    def integral_hessian(self, index: int) -> Hessian:
        summand, part = self._owner_of(index)
        action = part.integral_hessian(index - summand.integrals.start).apply
        return Hessian(partial(_sum_of_actions, [(summand, action)], []))

    @property
    def hessian(self) -> Hessian:
        return self._joined([part.hessian for part in self.parts])

    @property
    def gauss_newton(self) -> Hessian | None:
        found = [part.gauss_newton for part in self.parts]
        pairs = zip(found, self.parts, strict=True)
        return self._joined([own or part.hessian for own, part in pairs]) if any(found) else None

    def _joined(self, hessians: Sequence[Hessian]) -> Hessian:
        matrices = [m for term in self._model.corrections for m in term.second_derivatives(self._point).uu]

        def summed(actions: Iterable[Action]) -> Action:
            return partial(_sum_of_actions, list(zip(self._model.summands, actions, strict=True)), matrices)

        has_coarse = any(each.coarse for each in hessians)
        coarse = summed(each.coarse or each.apply for each in hessians) if has_coarse else None
        return Hessian(summed(each.apply for each in hessians), coarse)


def _sum_of_actions(
    actions: Sequence[tuple[Summand, Action]], matrices: Sequence[Any], direction: Vector, accuracy: float
) -> Response:
    gradients, states = [multiply_sum(matrices, direction)], [np.zeros(0)]
    for summand, action in actions:
        response = action(multiply(summand.selection, direction), accuracy)
        gradients.append(multiply(summand.selection, response.gradient, transpose=True))
        states += [response.state] if summand.states else []
    return Response(direction, total(gradients), np.concatenate(states))
