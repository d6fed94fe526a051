"""Measures of how well predictions agree with competing-risks outcomes.

Each takes predictions from any model, and `time`, `status`, `cause` and `censored` as `jaxpsh.fit`
does. `weights` are case weights, whose scale does not matter; zero removes a row. `entry` is the
time after which a row was under observation, with 0 for a row followed from the start. `id` says
whose rows these are, with `entry` as each row's start. `center` may be a frame of several columns.
"""

from jaxpsh.metrics.accuracy import brier, prediction_error
from jaxpsh.metrics.assessment import assess
from jaxpsh.metrics.comparison import compare
from jaxpsh.metrics.decision import decision_curve
from jaxpsh.metrics.discrimination import c_index, d_index
from jaxpsh.metrics.risk_groups import calibration
from jaxpsh.plots.assessment import plot_calibration

__all__ = [
    "assess",
    "brier",
    "c_index",
    "calibration",
    "compare",
    "d_index",
    "decision_curve",
    "plot_calibration",
    "prediction_error",
]
