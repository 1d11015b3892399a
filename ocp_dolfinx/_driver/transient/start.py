"""The first iterate of a problem with time, from a result on any mesh and any time grid."""

from dataclasses import replace

import numpy as np

from ocp_dolfinx._controls.unknown import Unknown
from ocp_dolfinx._driver.result import Start
from ocp_dolfinx._driver.series import Series, template_of
from ocp_dolfinx._driver.start import FirstIterate
from ocp_dolfinx._driver.transient.discrete import TransientProblem
from ocp_dolfinx._fem.transfer import transfer
from ocp_dolfinx._interfaces import Vector
from ocp_dolfinx._models.transient.stages import linear_interpolation
from ocp_dolfinx._runtime.exceptions import InputError

_SAME_TIME = 1e-12  # Times that differ by less than this share count as equal.


class FirstIterateInTime(FirstIterate):
    """The `FirstIterate` with time. It takes only the controls and the multipliers from a start."""

    _discrete: TransientProblem

    def __init__(self, discrete: TransientProblem, start: Start) -> None:
        super().__init__(discrete, replace(start, fields={}))

    def _stored_field(self, unknown: Unknown) -> Vector | None:
        """The start's control, interpolated to this mesh and these steps; None if it does not fit."""
        if (series := self._start.series.get(unknown.name)) is None or unknown.is_field != (
            template_of(series) is not None
        ):
            return None
        steps = self._discrete.steps
        times = np.array([steps.end / 2]) if unknown.declared.steady else steps.middles
        with self._if_it_fits(unknown):
            rows = self._on_this_mesh(unknown, series)
            around, weights = linear_interpolation(series.times / series.end, times / steps.end)
            if len(series) == len(times) and np.allclose(
                series.times / series.end, times / steps.end, rtol=_SAME_TIME
            ):
                return rows.ravel()
            return np.einsum("tk,tkn->tn", weights, rows[around]).ravel()
        return None

    def _on_this_mesh(self, unknown: Unknown, series: Series) -> np.ndarray:
        """A row of this rank's dofs for each time of the series."""
        assembler, carried = self._discrete.assembler, unknown.u.copy()
        size = len(assembler.read(carried))
        if not unknown.is_field:
            if series.values.shape[1:] != unknown.declared.shape:
                raise InputError("the start has other parameters")
            return series.values.reshape(len(series), -1)[:, :size]
        rows = np.empty((len(series), size))
        for index, row in enumerate(rows):
            transfer(series[index], carried, None if unknown.declared.entity_maps else assembler.domain)
            row[:] = assembler.read(carried)
        return rows

    def _values(self, unknown: Unknown, stored: Vector | None) -> Vector:
        if stored is not None:
            return stored
        return unknown.tiled(self._discrete.assembler.read(unknown.u))
