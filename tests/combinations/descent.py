"""SciPy's search for a feasible point with a lower objective, near a result and on the reference alone."""

import numpy as np
import scipy.optimize

from combinations.trial import excess

FEASIBLE = 1e-10
ITERATIONS = 25


def descent_near(reference, limits, u, radius):
    """How much lower the objective gets, if each entry may move by `radius` times 1 + its size."""
    search = _Search(reference, limits, u, radius)
    search.run(u)
    # At a saddle point the gradient shows no way down.
    search.run(u + 0.3 * search.reach * np.random.default_rng(0).uniform(-1, 1, len(u)))
    return search.first.objective - search.least


class _Search:
    """A smooth problem in z, whose Euclidean norm is about the L² norm of u.

    An entry of u that has a sparsity term and may change its sign is the difference of two entries of z.
    """

    def __init__(self, reference, limits, u, radius):
        self._reference, self._limits, self.reach = reference, limits, radius * (1 + abs(u))
        self._lower = np.clip(u - self.reach, reference.lower, reference.upper)
        self._upper = np.clip(u + self.reach, reference.lower, reference.upper)
        is_split = (reference.sparsity > 0) & (self._lower < 0) & (self._upper > 0)
        self._entry = np.concatenate([np.arange(len(u)), np.flatnonzero(is_split)])
        self._is_part = is_split[self._entry]
        signs = np.where(np.arange(len(self._entry)) < len(u), 1, -1)
        self._factors = signs / np.sqrt(reference.lumped_mass[self._entry])
        ends = self._z_of(self._lower), self._z_of(self._upper)
        self._box = scipy.optimize.Bounds(np.minimum(*ends), np.maximum(*ends))
        self._prices = np.sign(sum(ends)) * reference.sparsity[self._entry] * abs(self._factors)

        self.first = reference.evaluate(u)
        self.least, self._latest = self.first.objective, (None, None)
        self._bounds = [_widened(quantity.value, *bounds) for quantity, *bounds in limits.pairs(self.first)]

    def run(self, u):
        constraints = list(self._constraints())
        z = self._minimize(self._objective, self._z_of(np.clip(u, self._lower, self._upper)), constraints)
        if constraints:  # An unfinished search ends beside a curved constraint, so project onto it.
            self._minimize(lambda other: ((other - z) @ (other - z) / 2, other - z), z, constraints, 5)

    def _minimize(self, function, z, constraints, iterations=ITERATIONS):
        options = {"maxiter": iterations, "ftol": 1e-14}
        if constraints:
            method = {"method": "SLSQP", "constraints": constraints, "options": options}
        else:
            method = {"method": "L-BFGS-B", "options": options | {"gtol": 1e-12}}
        return scipy.optimize.minimize(function, z, jac=True, bounds=self._box, **method).x

    def _z_of(self, u):
        z = u[self._entry] / self._factors
        return np.where(self._is_part, np.maximum(z, 0), z)

    def _evaluate(self, z):
        """Every feasible point that SciPy visits counts, whatever it reports in the end."""
        if not np.array_equal(z, self._latest[0]):
            u = np.clip(np.bincount(self._entry, self._factors * z), self._lower, self._upper)
            evaluation = self._reference.evaluate(u)
            pairs = zip(self._limits.pairs(evaluation), self._bounds, strict=True)
            if all(excess(quantity.value, *bounds) <= FEASIBLE for (quantity, *_), bounds in pairs):
                self.least = min(self.least, evaluation.objective)
            self._latest = z.copy(), evaluation
        return self._latest[1]

    def _by_z(self, quantity):
        return quantity.derivative[..., self._entry] * self._factors

    def _objective(self, z):
        smooth, size = self._evaluate(z).smooth_objective, self.first.objective + 1e-9
        return (smooth.value + self._prices @ z) / size, (self._by_z(smooth) + self._prices) / size

    def _constraints(self):
        for index, (lower, upper) in enumerate(self._bounds):
            is_equation = lower == upper
            kinds = [("eq", 1, lower, is_equation)]
            kinds += [
                ("ineq", sign, end, np.isfinite(end) & ~is_equation)
                for sign, end in [(1, lower), (-1, upper)]
            ]
            for kind, sign, bound, rows in kinds:
                if rows.any():
                    yield {"type": kind, **self._distance(index, sign, bound, rows)}

    def _distance(self, index, sign, bound, rows):
        def quantity(z):
            return self._limits.pairs(self._evaluate(z))[index][0]

        return {
            "fun": lambda z: sign * (np.atleast_1d(quantity(z).value) - bound)[rows],
            "jac": lambda z: sign * np.atleast_2d(self._by_z(quantity(z)))[rows],
        }


def _widened(value, lower, upper):
    """Bounds that the result meets exactly. What it gains within its tolerance must not hide a descent."""
    value = np.atleast_1d(value)
    return [
        np.where(lower == upper, value, end) for end in (np.minimum(lower, value), np.maximum(upper, value))
    ]
