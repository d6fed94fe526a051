"""The columns that one factor of a term expands to: itself, indicators, a spline or a polynomial.

A part is plain data: a "label" for messages, a "program" that computes its variable, a "kind", and
whatever that kind learnt from the training rows.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxpsh.errors import InputError, listing, warn
from jaxpsh.inputs.formulas import arithmetic, splines
from jaxpsh.inputs.tables import as_label, as_typed

Part = dict[str, Any]
MOST_DEGREE = 10
MOST_KNOTS = 50

# cr, ns and rcs are three bases of the natural splines. Each column is the spline through its own
# heights at the knots. None includes a constant, since the baseline hazard is one.
NATURAL: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "cr": lambda knots: np.eye(len(knots))[:, 1:],
    "ns": splines.ns_heights,
    "rcs": splines.rcs_heights,
}
_FIELDS = {
    "value": set(),
    "levels": {"values", "reference"},
    "bs": {"knots", "degree"},
    "cr": {"knots"},
    "ns": {"knots"},
    "rcs": {"knots"},
    "poly": {"alpha", "norms"},
    "powers": {"degree"},
}


def width(part: Part) -> int:
    """How many columns `expand` gives."""
    match part["kind"]:
        case "levels":
            # A factor of one level keeps a column of zeros, so that it is reported as constant.
            return max(len(part["values"]) - part["reference"], 1)
        case "bs":
            return len(part["knots"]) - 2 + part["degree"]
        case "cr" | "ns" | "rcs":
            return len(part["knots"]) - 1
        case "poly":
            return len(part["alpha"])
        case "powers":
            return part["degree"]
    return 1


def expand(part: Part, variables: Mapping[str, np.ndarray], decimals: bool) -> np.ndarray:
    """A part's (n, width) columns, as booleans or floats. See `arithmetic.run` for `decimals`."""
    x = arithmetic.run(part["program"], variables, part["label"], decimals, part.get("values", ()))
    if part["kind"] == "value":
        return x[:, None]
    if part["kind"] == "levels":
        return _indicators(part, x)
    with np.errstate(all="ignore"):
        return basis(part, x) if len(x) else np.empty((0, width(part)))


def _indicators(part: Part, x: np.ndarray) -> np.ndarray:
    levels = np.array(part["values"], np.float64)
    flags = x[:, None] == levels
    if not (seen := flags.any(axis=1)).all():
        # A fit saved by 0.2.0 may hold its levels in single precision.
        flags[~seen] = as_typed(x[~seen])[:, None] == as_typed(levels)
    if not (seen := flags.any(axis=1)).all():
        unseen = map(as_label, np.unique(x[~seen]))
        raise unseen_levels(part["label"], list(unseen), list(map(as_label, part["values"])))
    if part["reference"]:
        return flags[:, 1:] if flags.shape[1] > 1 else ~flags
    return flags


def unseen_levels(name: str, unseen: list[Any], known: list[Any]) -> InputError:
    return InputError(
        f"{name!r} has levels that the model was not fitted on: {listing(unseen)}. "
        f"Use one of {listing(known, 20)}, or leave those rows out."
    )


def basis(part: Part, x: np.ndarray) -> np.ndarray:
    """The (n, width) columns of a spline or a polynomial at x."""
    if part["kind"] == "powers":
        return x[:, None] ** np.arange(1, part["degree"] + 1)
    if part["kind"] == "poly":
        return splines.polynomials(x, part["alpha"], part["norms"])
    knots = np.array(part["knots"], np.float64)
    if part["kind"] in NATURAL:
        return splines.natural_spline(x, knots, NATURAL[part["kind"]](knots))
    if x.min() < knots[0] or x.max() > knots[-1]:
        warn(
            f"{part['label']!r} is extrapolated beyond its range of {knots[0]:g} to {knots[-1]:g}, "
            "where a polynomial piece can be far off. cr() continues as a straight line instead."
        )
    return splines.b_spline(x, knots, part["degree"])[:, 1:]


def is_valid(part: object) -> bool:
    """Whether a part from a file is well formed, and small enough to be safe to `expand`."""
    if not isinstance(part, dict) or not isinstance(kind := part.get("kind"), str):
        return False
    optional = {"labels"} if kind == "levels" else set()  # from factor(x, labels=...)
    if kind not in _FIELDS or set(part) - optional != _FIELDS[kind] | {"kind", "label", "program"}:
        return False
    if not isinstance(part["label"], str) or not arithmetic.is_valid(part["program"]):
        return False
    lists = [part[key] for key in ("values", "knots", "alpha", "norms") if key in part]
    if not all(isinstance(v, list) and v and all(map(arithmetic.is_real, v)) for v in lists):
        return False
    degree = len(part["alpha"]) if kind == "poly" else part.get("degree", 1)
    if type(degree) is not int or not 1 <= degree <= MOST_DEGREE:
        return False
    if kind == "levels":
        distinct = len(set(map(float, part["values"]))) == len(part["values"])
        labels = part.get("labels", [""] * len(part["values"]))
        named = isinstance(labels, list) and list(map(type, labels)) == [str] * len(part["values"])
        return distinct and named and isinstance(part["reference"], bool)
    if kind == "poly":
        return len(part["norms"]) == degree + 1 and min(part["norms"]) > 0
    knots = part.get("knots", [0, 1])
    return 2 <= len(knots) <= MOST_KNOTS + 2 and splines.are_usable(knots)
