"""A case's discrete problem in NumPy, without units, as a function of the vector u of all controls.

Derivatives in u are carried forward through all stages. Nothing here calls the package or DOLFINx.
"""

from dataclasses import dataclass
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


def weighted_sum(weights, quantities):
    summands = [quantity * weight for weight, quantity in zip(weights, quantities, strict=True)]
    return sum(summands[1:], summands[0])


@dataclass(frozen=True)
class Evaluation:
    objective: float
    smooth_objective: Quantity  # Without the sparsity terms.
    state: Quantity  # With time, the final one.
    integrals: dict[str, Quantity]


@dataclass(frozen=True)
class Stage:
    """One implicit solve. A steady problem has a single one."""

    step: int = 0
    time: float = 0.0
    duration: float = 1.0  # Its weight in integrals over time, and how far it advances the state.
    reach: float = np.inf  # The time from the last state to the one that it solves for.


def stages_of(time):
    if time is None:
        return [Stage()]
    stages, length = [], 1 / time.steps
    for step in range(time.steps):
        middle, end, half = (step + 0.5) * length, (step + 1) * length, length / 2
        if time.scheme == "euler":
            stages += [Stage(step, end, length, length)]
        elif step in (0, 1, time.steps - 1):  # Rannacher's half steps.
            stages += [Stage(step, middle, half, half), Stage(step, end, half, half)]
        else:
            stages += [Stage(step, middle, length, half)]
    return stages


class Block:
    """A control's part of u, which has a row for each of its times, and its own terms."""

    def __init__(self, control, domain, steps, offset):
        self.control, kind = control, control.kind
        self.region = domain.side(kind.side) if kind.side else domain
        if kind.entries:
            self.space = elements.parameter_space(self.region, kind.entries)
        elif control.discretization == "constant":
            self.space = elements.constant_space(self.region)
        else:
            self.space = elements.linear_space(self.region)
        rows, mass = steps if control.varies_in_time else 1, self.space.mass
        self.indices = offset + np.arange(rows * len(mass)).reshape(rows, -1)
        self.lumped_mass = np.tile(mass.sum(axis=1), rows) / rows
        in_space = control.cost * mass + control.smoothing * self.space.stiffness
        jumps = np.diff(np.eye(rows), axis=0)
        in_time = np.kron(rows * jumps.T @ jumps, control.time_smoothing * mass)
        self.penalty = np.kron(np.eye(rows) / rows, in_space) + in_time

    def during(self, step):
        return self.indices[step if self.control.varies_in_time else 0]


class Reference:
    def __init__(self, case, nodes, cells):
        self.case, self.domain, self.stages = case, elements.Region(nodes, cells), stages_of(case.time)
        self.blocks, self.size = {}, 0
        for control in case.controls:
            self.blocks[control.name] = Block(control, self.domain, self.stages[-1].step + 1, self.size)
            self.size += self.blocks[control.name].indices.size
        self.lumped_mass = np.concatenate([block.lumped_mass for block in self.blocks.values()])
        self.lower, self.upper = self.spread("lower"), self.spread("upper")
        self.sparsity = self.spread("sparsity") * self.lumped_mass
        self._mass = self.domain.product(self.domain.values, self.domain.values)
        self._target = terms.target_values(case.target, nodes.T)
        self._fixed_nodes = np.unique(self.domain.side(terms.FIXED_SIDE).simplices)
        self._sensors = [self.domain.basis_at(each.point) for each in case.measurements]

    def spread(self, attribute):
        """A number of each control, for all its entries of u."""
        blocks = self.blocks.values()
        return np.concatenate(
            [np.full(each.indices.size, getattr(each.control, attribute)) for each in blocks]
        )

    def evaluate(self, u):
        structure, states, last = self.case.structure, [], self._initial_state(u)
        for stage in self.stages:
            states.append(self._solve(stage, last, u))
            share = stage.duration / stage.reach if self.case.time else 1.0
            last = weighted_sum([1 - share, share], [last, states[-1]])

        def over_time(term):
            each = [self._integral(term, *pair, u) for pair in zip(self.stages, states, strict=True)]
            return weighted_sum([stage.duration for stage in self.stages], each)

        smooth = over_time(structure.misfit) * self.case.misfit_weight + self._penalties(u)
        smooth = sum(self._measurement_misfits(states), smooth)
        if structure.has_final_term:
            smooth += self._integral(terms.FINAL_TERM, self.stages[-1], last, u)
        integrals = {name: over_time(term) for name, term in structure.integrals.items()}
        return Evaluation(smooth.value + self.sparsity @ abs(u), smooth, last, integrals)

    def _penalties(self, u):
        deviation, blocks = u - self.spread("prior"), self.blocks.values()
        gradient = np.concatenate([block.penalty @ deviation[block.indices.ravel()] for block in blocks])
        return Quantity(deviation @ gradient / 2, gradient)

    def _measurement_misfits(self, states):
        times = [stage.time for stage in self.stages]
        for measurement, sensor in zip(self.case.measurements, self._sensors, strict=True):
            if self.case.time and self.case.time.scheme == "euler":  # The state is constant on each step.
                state = states[np.searchsorted(times, measurement.time)]
            else:
                state = weighted_sum(
                    [np.interp(measurement.time, times, e) for e in np.eye(len(times))], states
                )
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
