"""A case's discrete problem in NumPy, without units, as a function of the vector u of all controls.

Derivatives in u are carried forward through all stages. Nothing here calls the package or DOLFINx.
"""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np

from combinations import elements, terms

COMPLEX_STEP = 1e-30


@dataclass(frozen=True)
class Quantity:
    """A number or a vector, and its derivative in u along the last axis."""

    value: np.ndarray
    derivative: np.ndarray

    def __add__(self, other):
        return Quantity(self.value + other.value, self.derivative + other.derivative)

    def __mul__(self, factor):
        return Quantity(factor * self.value, factor * self.derivative)


def stacked(quantities):
    return Quantity(
        *(np.concatenate([getattr(each, part) for each in quantities]) for part in ("value", "derivative"))
    )


def weighted_sum(weights, quantities):
    summands = [quantity * weight for weight, quantity in zip(weights, quantities, strict=True)]
    return sum(summands[1:], summands[0])


@dataclass(frozen=True)
class Evaluation:
    objective: float
    smooth_objective: Quantity  # Without the sparsity terms.
    state: Quantity  # With time, the final one.
    integrals: dict[str, Quantity]
    states: Quantity  # With time, those at the ends of all steps.
    rates: Quantity  # Of the controls that have bounds on them.


@dataclass(frozen=True)
class Stage:
    """One implicit solve, of `mass (y - Σ past[k] result[-1 - k]) / reach + F(y) = 0`.

    A steady problem has a single one.
    """

    step: int = 0
    time: float = 0.0
    duration: float = 1.0  # Its weight in integrals over time.
    reach: float = np.inf
    past: tuple[float, ...] = (1.0,)
    is_in_middle: bool = False  # Then its result is the extrapolation to the end of the step.


def stages_in(time, step):
    if time is None:
        return [Stage()]
    start, end = time.ends[step : step + 2]
    length, middle, half = end - start, (start + end) / 2, (end - start) / 2
    if time.scheme == "bdf2" and step:
        # The slopes at the end of the three Lagrange polynomials.
        nodes = np.array(time.ends[step - 1 : step + 2][::-1]) - end
        slopes = np.linalg.inv(np.vander(nodes))[1]
        return [Stage(step, end, length, 1 / slopes[0], tuple(-slopes[1:] / slopes[0]))]
    if time.scheme in ("euler", "bdf2"):
        return [Stage(step, end, length, length)]
    if time.scheme == "midpoint" and step in (0, 1, time.steps - 1):  # Rannacher's half steps.
        return [Stage(step, middle, half, half), Stage(step, end, half, half)]
    return [Stage(step, middle, length, half, is_in_middle=True)]


class Block:
    """A control's part of u, which has a row for each of its times, and its own terms."""

    def __init__(self, control, domain, ends, offset):
        self.control, kind = control, control.kind
        self.region = domain.side(kind.side) if kind.side else domain
        if kind.entries:
            self.space = elements.parameter_space(self.region, kind.entries)
        elif control.discretization == "constant":
            self.space = elements.constant_space(self.region)
        else:
            self.space = elements.linear_space(self.region)
        lengths, mass = np.diff(ends) if control.varies_in_time else np.ones(1), self.space.mass
        rows = len(lengths)
        self.indices = offset + np.arange(rows * len(mass)).reshape(rows, -1)
        self.lumped_mass = np.kron(lengths, mass.sum(axis=1))
        self._plain = np.kron(
            np.diag(lengths), control.cost * mass + control.smoothing * self.space.stiffness
        )
        # The rates are `quotients @ u - offsets`. The first counts from the previous value, if there is one.
        first = int(control.previous is None)
        distances = np.diff(np.cumsum(lengths) - lengths / 2, prepend=0)
        self._quotients = np.kron(
            ((np.eye(rows) - np.eye(rows, k=-1)) / distances[:, None])[first:], np.eye(len(mass))
        )
        self._offsets = np.repeat((np.eye(rows)[0] * (control.previous or 0) / distances)[first:], len(mass))
        self._of_rates = np.kron(np.diag(distances[first:]), control.time_smoothing * mass)

    def rates(self, u):
        derivative = np.zeros((len(self._quotients), len(u)))
        derivative[:, self.indices.ravel()] = self._quotients
        return Quantity(derivative @ u - self._offsets, derivative)

    def penalty(self, u):
        deviation, rates = u[self.indices.ravel()] - self.control.prior, self.rates(u)
        gradient = rates.value @ self._of_rates @ rates.derivative
        gradient[self.indices.ravel()] += self._plain @ deviation
        return Quantity(
            (deviation @ self._plain @ deviation + rates.value @ self._of_rates @ rates.value) / 2, gradient
        )

    def during(self, step):
        return self.indices[step if self.control.varies_in_time else 0]


class Reference:
    def __init__(self, case, nodes, cells):
        self.case, self.domain = case, elements.Region(nodes, cells)
        self._ends = case.time.ends if case.time else (0.0, 1.0)
        self.blocks, self.size = {}, 0
        for control in case.controls:
            self.blocks[control.name] = Block(control, self.domain, self._ends, self.size)
            self.size += self.blocks[control.name].indices.size
        self.lumped_mass = np.concatenate([block.lumped_mass for block in self.blocks.values()])
        self.lower, self.upper = self.spread("lower"), self.spread("upper")
        self.sparsity = self.spread("sparsity") * self.lumped_mass
        self._mass = self.domain.product(self.domain.values, self.domain.values)
        self._target = terms.target_values(case.target, nodes.T)
        self._fixed_nodes = np.unique(self.domain.side(terms.FIXED_SIDE).simplices)
        self._sensors = [self.domain.basis_at(each.point) for each in case.measurements]
        self._limited = [block for block in self.blocks.values() if block.control.rate]
        self.rate_bounds = np.hstack([np.zeros((2, 0)), *map(self._rate_bounds, self._limited)])

    def _rate_bounds(self, block):
        return np.repeat(
            np.array(block.control.rate)[:, None], len(block.rates(np.zeros(self.size)).value), 1
        )

    def spread(self, attribute):
        """A number of each control, for all its entries of u."""
        blocks = self.blocks.values()
        return np.concatenate(
            [np.full(each.indices.size, getattr(each.control, attribute)) for each in blocks]
        )

    def evaluate(self, u):
        structure, (stages, values, at_ends) = self.case.structure, self._simulated(u)

        def over_time(term):
            each = [self._integral(term, *pair, u) for pair in zip(stages, values, strict=True)]
            return weighted_sum([stage.duration for stage in stages], each)

        smooth = over_time(structure.misfit) * self.case.misfit_weight
        smooth = sum(
            [*(block.penalty(u) for block in self.blocks.values()), *self._measurement_misfits(at_ends)],
            smooth,
        )
        if structure.has_final_term:
            smooth += self._integral(terms.FINAL_TERM, stages[-1], at_ends[-1], u)
        integrals = {name: over_time(term) for name, term in structure.integrals.items()}
        rates = stacked(
            [Quantity(np.zeros(0), np.zeros((0, self.size))), *(b.rates(u) for b in self._limited)]
        )
        objective = smooth.value + self.sparsity @ abs(u)
        return Evaluation(objective, smooth, at_ends[-1], integrals, stacked(at_ends[1:]), rates)

    def _simulated(self, u):
        """The stages, their values, and the states at the start and at the ends of the steps."""
        stages, values, results = [], [], [self._initial_state(u)]
        at_ends = list(results)
        for step, end in enumerate(self._ends[1:]):
            for stage in stages_in(self.case.time, step):
                last = weighted_sum(stage.past, results[::-1][: len(stage.past)])
                stages.append(stage)
                values.append(self._solve(stage, last, u))
                results.append(
                    weighted_sum([2, -1], [values[-1], last]) if stage.is_in_middle else values[-1]
                )
            # The extrapolation would miss a Dirichlet control, so a half step shows the state.
            is_closed = stage.is_in_middle and self._setting_state("boundary")
            at_ends.append(self._solve(replace(stage, time=end), values[-1], u) if is_closed else results[-1])
        return stages, values, at_ends

    def _measurement_misfits(self, at_ends):
        for measurement, sensor in zip(self.case.measurements, self._sensors, strict=True):
            if not self.case.time:
                state = at_ends[-1]
            elif self.case.time.scheme == "euler":  # The state is constant on each step.
                state = at_ends[np.searchsorted(self._ends, measurement.time)]
            else:
                shares = [np.interp(measurement.time, self._ends, unit) for unit in np.eye(len(at_ends))]
                state = weighted_sum(shares, at_ends)
            error = sensor @ state.value - measurement.value
            yield Quantity(error**2 / 2, error * sensor @ state.derivative)

    def _integral(self, term, stage, state, u):
        density = self._density(term, stage, state.value, u)
        region = density.region
        through_state = (region.weights * density.by_state()) @ region.values @ state.derivative
        direct = density.tested_by_control(np.ones((len(region.weights), 1)))[0]
        return Quantity(region.weights @ density.values(), through_state + direct)

    def _density(self, term, stage, y, u):
        return Density(term.density, self, self.blocks.get(term.control), stage, y, u, self._target)

    def _setting_state(self, where):
        return [block for block in self.blocks.values() if block.control.kind.sets_state == where]

    def _initial_state(self, u):
        y = np.full(len(self.domain.nodes), self.case.time.initial_value if self.case.time else 0.0)
        derivative = np.zeros((len(y), self.size))
        for block in self._setting_state("initial"):
            y[block.space.nodes] = u[block.during(0)]
            derivative[block.space.nodes, block.during(0)] = 1
        if self.case.fixed_value is not None and stages_in(self.case.time, 0)[0].is_in_middle:
            y[self._fixed_nodes], derivative[self._fixed_nodes] = (
                self.case.fixed_value,
                0,
            )  # A jump would ring.
        return Quantity(y, derivative)

    def _solve(self, stage, last, u):
        """Newton's method for the free nodes, and then the implicit function theorem."""
        y, derivative = last.value.copy(), np.zeros_like(last.derivative)
        is_free = np.ones(len(y), dtype=bool)
        for block in self._setting_state("boundary"):
            nodes, indices = block.space.nodes, block.during(stage.step)
            y[nodes], derivative[nodes, indices], is_free[nodes] = u[indices], 1, False
        if self.case.fixed_value is not None:
            y[self._fixed_nodes], is_free[self._fixed_nodes] = self.case.fixed_value, False
        for _ in range(100):
            residual, jacobian = self._linearized(stage, last, y, u)
            inverse = np.linalg.inv(jacobian[np.ix_(is_free, is_free)])
            change = inverse @ residual[is_free]
            y[is_free] -= change
            if abs(change).max() <= 1e-10 * (1 + abs(y).max()):
                break
        else:
            raise ArithmeticError("the reference cannot solve the state equation")
        by_control = self._residual_by_control(stage, last, y, u) + jacobian @ derivative
        derivative[is_free] = -inverse @ by_control[is_free]
        return Quantity(y, derivative)

    def _linearized(self, stage, last, y, u):
        """The residual of a stage, and its derivative in y."""
        stiffness = self.domain.stiffness(self._density(self.case.structure.diffusion, stage, y, u).values())
        residual = stiffness @ y + self._mass @ (y - last.value) / stage.reach
        jacobian = stiffness + self._mass / stage.reach
        for term in self.case.structure.loads:
            load = self._density(term, stage, y, u)
            basis = load.region.values
            residual += basis.T @ (load.region.weights * load.values())
            jacobian += load.region.product(basis, basis, load.by_state())
        return residual, jacobian

    def _residual_by_control(self, stage, last, y, u):
        diffusion = self._density(self.case.structure.diffusion, stage, y, u)
        gradient_products = sum((slopes @ y)[:, None] * slopes for slopes in self.domain.gradients)
        matrix = diffusion.tested_by_control(gradient_products) - self._mass @ last.derivative / stage.reach
        for term in self.case.structure.loads:
            load = self._density(term, stage, y, u)
            matrix += load.tested_by_control(load.region.values)
        return matrix


class Density:
    """A term's density at the quadrature points of its region, and its derivatives by complex steps."""

    def __init__(self, function, reference, block, stage, y, u, target):
        self.region = region = block.region if block else reference.domain
        self._function, self._size = function, reference.size
        self._indices, self._bases = (block.during(stage.step), block.space.components) if block else ([], [])
        self._y, self._u = region.values @ y, [basis @ u[self._indices] for basis in self._bases]
        self._data = {"x": region.x, "t": stage.time, "target": region.values @ target, "exp": np.exp}
        self._data |= reference.case.coefficients

    def _at(self, y, u):
        return self._function(SimpleNamespace(y=y, u=u, **self._data))

    def values(self):
        return self._at(self._y, self._u)

    def by_state(self):
        return np.imag(self._at(self._y + 1j * COMPLEX_STEP, self._u)) / COMPLEX_STEP

    def tested_by_control(self, tests):
        """The derivative in u of the integral of the density times each test function."""
        matrix = np.zeros((tests.shape[1], self._size))
        for component, basis in enumerate(self._bases):
            moved = list(self._u)
            moved[component] = moved[component] + 1j * COMPLEX_STEP
            slope = np.imag(self._at(self._y, moved)) / COMPLEX_STEP
            matrix[:, self._indices] += self.region.product(tests, basis, slope)
        return matrix
