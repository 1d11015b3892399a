"""The numbers that several parts of the optimizer share."""

BEST_ACCURACY = 1e-14  # No PDE solve is asked for a smaller relative error.
ROUND_OFF = 1e-13  # The relative error of a sum of many terms.
SAFETY = 0.3  # An inner error is kept to this share of the error that is allowed.
ESTIMATE = 0.1  # The relative error of what only gives an order of magnitude.
LOOSE_FORCING = 0.03  # The share of the residual that an inexact step leaves far from the minimum,
TIGHT_FORCING = 1e-3  # and near it.
SHORT_STEP = 0.1  # A step length below this counts as short.
GROWTH = 10.0  # The factor by which a cost or a penalty changes from stage to stage.
PATIENCE = 3  # So many failures in a row are no accident.
FEW = 64  # A Hessian of up to this rank is explored completely.


def action_accuracy(wanted: float) -> float:
    """The accuracy to ask of a Hessian action: one that solves can reach, and that keeps it symmetric."""
    return min(max(wanted, 100 * BEST_ACCURACY), TIGHT_FORCING)
