"""The trade-off between the misfit and the norm of the control, over the runs of a sweep."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from ocp_dolfinx._runtime.exceptions import InputError
from ocp_dolfinx._studies.sweep import Sweep
from ocp_dolfinx.plot._figure import BLUE, GREY, ORANGE, VERBATIM, Panel, Target, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LABEL_DISTANCE = 0.07  # between labelled points, as a share of the curve's extent


def l_curve(
    sweep: Sweep | Mapping[str, Any],
    path: Target = None,
    *,
    title: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> "Figure | None":
    """The norm that a weight multiplies against the misfit, and the misfit against that weight. Collective.

    Args:
        sweep: What `ocp.sweep` returns for a cost or a smoothing, or the JSON document of its command.
        path: The file to write, whose ending picks the format.
        title: Shown above the panels, as typed.
        comm: The ranks that call this.

    Returns:
        The Matplotlib figure on rank 0, and None on the others.

    Raises:
        InputError: If the sweep did not vary a cost or a smoothing.

    Example:
        >>> runs = [{"value": c, "terms": {"misfit": c**2}, "norm": 1 / (1 + c)} for c in (0.1, 1, 10)]
        >>> len(ocp.plot.l_curve({"vary": "cost", "runs": runs}).axes)
        2
    """
    try:
        if isinstance(sweep, Mapping):
            name, runs, discrepancy = sweep["vary"], sweep["runs"], sweep.get("discrepancy")
        else:
            name, runs, discrepancy = sweep.name, sweep.records, sweep.discrepancy
        points = sorted(
            (run["value"], run["terms"]["misfit"], run["norm"]) for run in runs if run["norm"] is not None
        )
    except (AttributeError, KeyError, TypeError):
        raise InputError("expected what a sweep returns, or the JSON document of its command") from None
    if not points:
        raise InputError(
            f"an L-curve needs two or more values of a cost or a smoothing, which this sweep of {name} lacks"
        )
    weights, misfits, norms = np.array(points).T
    chosen = weights == (discrepancy["value"] if discrepancy else np.nan)
    panels = [
        Panel(partial(_draw_curve, name, weights, misfits, norms, chosen), "L-curve"),
        Panel(partial(_draw_misfits, name, weights, misfits, chosen, discrepancy), "misfit"),
    ]
    return render(comm, [panels], path, title)


def _draw_curve(
    name: str, weights: np.ndarray, misfits: np.ndarray, norms: np.ndarray, chosen: np.ndarray, axes: Any
) -> None:
    _plot(axes, misfits, norms, chosen)
    axes.set_xlabel("misfit")
    axes.set_ylabel(f"norm that {name} multiplies", **VERBATIM)
    axes.margins(0.14)
    axes.autoscale_view()
    places = (axes.transScale + axes.transLimits).transform(np.column_stack([misfits, norms]))
    labelled: list[int] = []
    for k in np.argsort(~chosen, kind="stable"):
        if (np.linalg.norm(places[labelled] - places[k], axis=1) > _LABEL_DISTANCE).all():
            labelled.append(k)
            style = {"textcoords": "offset points", "size": 8, "color": ORANGE if chosen[k] else "0.3"}
            axes.annotate(f"{weights[k]:.3g}", (misfits[k], norms[k]), (5, 5), **style)


def _draw_misfits(
    name: str, weights: np.ndarray, misfits: np.ndarray, chosen: np.ndarray, discrepancy: Any, axes: Any
) -> None:
    _plot(axes, weights, misfits, chosen)
    axes.set_xlabel(name, **VERBATIM)
    if discrepancy:
        axes.axhline(discrepancy["aim"], color=GREY, linestyle="--", label=f"noise {discrepancy['noise']:g}")
        axes.legend(frameon=False, loc="upper left")


def _plot(axes: Any, x: np.ndarray, y: np.ndarray, chosen: np.ndarray) -> None:
    """On logarithmic axes, where the values allow them."""
    axes.plot(x, y, "o-", color=BLUE, markersize=4)
    axes.plot(x[chosen], y[chosen], "o", color=ORANGE, markersize=9)
    for values, set_scale in ((x, axes.set_xscale), (y, axes.set_yscale)):
        set_scale("log" if values.min() > 0 and values.max() > 10 * values.min() else "linear")
    axes.grid(color="0.92")
