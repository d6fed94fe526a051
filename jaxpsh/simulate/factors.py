"""The registry's 34 factors: how each is coded in columns, and each column's effect."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing


class SimulatedColumn(NamedTuple):
    """A design column: its name after its factor's, its true effect, and how it is computed."""

    suffix: str
    effect: float
    code: Callable[[np.ndarray], np.ndarray]


class SimulatedFactor(NamedTuple):
    """A raw variable's columns, and the values it may take: None for any number from 0 up."""

    columns: tuple[SimulatedColumn, ...]
    levels: tuple[Any, ...] | None = None


def _flag(effect: float) -> SimulatedFactor:
    return SimulatedFactor((SimulatedColumn("", effect, lambda x: x == 1),), (0, 1))


def _linear(effect: float, origin: float, per: float = 1) -> SimulatedFactor:
    suffix = "" if per == 1 else f"per_{per}"
    return SimulatedFactor((SimulatedColumn(suffix, effect, lambda x: (x - origin) / per),))


def _levels(reference: Any, effects: dict[Any, float]) -> SimulatedFactor:
    def column(level: Any) -> SimulatedColumn:
        return SimulatedColumn(str(level), effects[level], lambda x: x == level)

    return SimulatedFactor(tuple(map(column, effects)), (reference, *effects))


def _band(suffix: str, effect: float, above: float, up_to: float = np.inf) -> SimulatedColumn:
    return SimulatedColumn(suffix, effect, lambda x: (x > above) & (x <= up_to))


# The effects are those of the regularly stratified MCP fit in the paper's Appendix C.
FACTORS = {
    "donor_age": SimulatedFactor(
        (
            SimulatedColumn("", 0.012, lambda x: x - 40),
            SimulatedColumn("under_18", -0.005, lambda x: np.minimum(x - 18, 0)),
            SimulatedColumn("over_50", 0.019, lambda x: np.maximum(x - 50, 0)),
        )
    ),
    "donor_african_american": _flag(0.168),
    "donor_male": _flag(0),
    "donor_height_cm": _linear(-0.029, 170, per=10),
    # Printed per 5 kg, which would give a 10 kg donor 29 times the hazard. Per 50 kg it is
    # near the KDRI's -0.020 per 5 kg.
    "donor_weight_kg": SimulatedFactor(
        (SimulatedColumn("under_80_per_50", -0.241, lambda x: np.minimum(x - 80, 0) / 50),)
    ),
    "donor_cardiac_death": _flag(0),
    "donor_stroke": _flag(0.067),
    "donor_creatinine_mg_dl": SimulatedFactor(
        (
            SimulatedColumn("", 0.186, lambda x: x - 1),
            SimulatedColumn("over_1_5", -0.179, lambda x: np.maximum(x - 1.5, 0)),
        )
    ),
    "donor_diabetes": _flag(0.232),
    "donor_hypertension": _flag(0.138),
    "donor_smoker": _flag(0),
    "donor_hcv": _flag(0),
    "cold_ischemia_hours": _linear(0, 20),
    "organ_sharing": _levels("local", {"regional": 0, "national": 0}),
    "hla_b_mismatches": _levels(2, {0: -0.174, 1: -0.069}),
    "hla_dr_mismatches": _levels(1, {0: -0.102, 2: 0.057}),
    # Printed without a unit. Per year, the hazard would fall fivefold over the study.
    "transplant_year": _linear(-0.163, 2000, per=5),
    "en_bloc": _flag(-0.312),
    "double_kidney": _flag(-0.330),
    "abo_identical": _flag(0),
    "recipient_age": _linear(-0.025, 50),
    "recipient_african_american": _flag(0.363),
    "recipient_male": _flag(0),
    "recipient_diagnosis": _levels(
        "glomerulonephritis",
        {
            "diabetes": -0.079,
            "hypertension": 0.097,
            "failed_transplant": 0.539,
            "congenital": -0.192,
            "other": 0.057,
        },
    ),
    "recipient_transfusion": _flag(0),
    "recipient_height_cm": _linear(0, 170),
    "recipient_weight_kg": _linear(0.005, 80),
    "recipient_peak_pra": SimulatedFactor(
        (
            _band("1_to_50", 0.061, 0, 50),
            _band("51_to_80", 0.137, 50, 80),
            _band("over_80", 0.267, 80),
        )
    ),
    "recipient_rrt_years": SimulatedFactor((_band("2_to_3", 0, 1, 3), _band("over_3", 0, 3))),
    "recipient_angina": _flag(0),
    "recipient_vascular_disease": _flag(0),
    "recipient_copd": _flag(0),
    "recipient_hcv": _flag(0.238),
    "recipient_diabetes": _flag(0),
}

_COLUMNS = [(name, column) for name, factor in FACTORS.items() for column in factor.columns]
NAMES = tuple(f"{name}_{column.suffix}" if column.suffix else name for name, column in _COLUMNS)
GROUPS = tuple(name for name, _ in _COLUMNS)
EFFECTS = tuple(float(column.effect) for _, column in _COLUMNS)


def registry_design(factors: Any) -> tuple[np.ndarray, tuple[str, ...], tuple[str, ...]]:
    """Code the registry's 34 factors as the paper's 47 columns.

    Args:
        factors: A data frame, or a dict of arrays, with the factor columns of
            `registry().frame()`. Other columns are ignored. Yes and no are 1 and 0, peak PRA is
            a percentage, and RRT is renal replacement therapy.

    Returns:
        The design, (rows, 47); each column's name; and each column's factor, for `groups=`.
    """
    present = set(factors.columns if hasattr(factors, "columns") else factors)
    if missing := [name for name in FACTORS if name not in present]:
        raise InputError(
            f"factors has no column {listing(missing)}. "
            "simulate.registry().frame() shows the columns that are needed."
        )
    values = {name: _checked(name, np.asarray(factors[name])) for name in FACTORS}
    shapes = {column.shape for column in values.values()}
    if len(shapes) > 1 or values["donor_age"].ndim != 1:
        raise InputError(f"factors needs columns of one length, but has shapes {listing(shapes)}.")
    X = np.empty((len(values["donor_age"]), len(NAMES)))
    for j, (name, column) in enumerate(_COLUMNS):
        X[:, j] = column.code(values[name])
    return X, NAMES, GROUPS


def _checked(name: str, values: np.ndarray) -> np.ndarray:
    """A factor's values. A misspelt or missing level would otherwise pass for the reference."""
    levels = FACTORS[name].levels
    if levels is not None and isinstance(levels[0], str):
        bad = [
            value for value in dict.fromkeys(values.ravel().tolist()) if value not in set(levels)
        ]
    else:
        try:
            values = values.astype(float, copy=False)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} must hold numbers, with none missing: {error}.") from None
        good = np.isfinite(values) & (values >= 0) if levels is None else np.isin(values, levels)
        bad = np.unique(values[~good]).tolist()
    if bad:
        allowed = "finite numbers from 0 up" if levels is None else listing(levels)
        raise InputError(
            f"{name} holds {listing(bad)}, but takes only {allowed}. Recode or drop those rows."
        )
    return values
