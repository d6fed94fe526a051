"""The kidney donor graft failure index: Table 7 of the paper."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.errors import InputError, listing


def kdgfi(
    *,
    age_years: ArrayLike,
    height_cm: ArrayLike,
    weight_kg: ArrayLike,
    creatinine_mg_dl: ArrayLike,
    african_american: ArrayLike = False,
    hypertension: ArrayLike = False,
    diabetes: ArrayLike = False,
    stroke: ArrayLike = False,
) -> float | np.ndarray:
    """A deceased donor's subdistribution hazard of graft failure, relative to a reference donor.

    The reference donor scores 1.00: aged 40, 170 cm, at least 80 kg, with a creatinine of
    1.0 mg/dL and none of the other factors.

    **For research only.** The index has not been validated for decisions about patients or organs.

    **The weight term is doubtful.** It is kept as printed, −0.241 per 5 kg under 80 kg, where the
    earlier kidney donor risk index (KDRI) has −0.020. It multiplies a 50 kg donor's index by 4.2,
    and a 10 kg donor's by 29. Pass `weight_kg=80` to leave it out.

    Each argument is one value, or one per donor. Donors are matched by position.

    Args:
        age_years: From 0 to 120. The index counts completed years, so a fraction is dropped.
        height_cm: From 25 to 275.
        weight_kg: From 0.5 to 650.
        creatinine_mg_dl: Serum creatinine, from 0.01 to 40. Divide µmol/L by 88.4.
        african_american: True or False, or 1 or 0, as are the rest.
        hypertension: A history of hypertension.
        diabetes: A history of diabetes.
        stroke: Death from a cerebrovascular accident.

    Returns:
        A float for one donor, or an array for many.

    Raises:
        InputError: For a missing or impossible value.

    Examples:
        >>> index = kdgfi(age_years=55, height_cm=170, weight_kg=85, creatinine_mg_dl=1.0)
        >>> round(index, 2)
        1.32
    """
    donor = {
        "age_years": _measure("age_years", age_years, 0, 120),
        "height_cm": _measure("height_cm", height_cm, 25, 275),
        "weight_kg": _measure("weight_kg", weight_kg, 0.5, 650),
        "creatinine_mg_dl": _measure("creatinine_mg_dl", creatinine_mg_dl, 0.01, 40),
        "african_american": _flag("african_american", african_american),
        "hypertension": _flag("hypertension", hypertension),
        "diabetes": _flag("diabetes", diabetes),
        "stroke": _flag("stroke", stroke),
    }
    # Broadcasting would turn a column and a row of donors into a table of every pairing.
    shapes = {name: values.shape for name, values in donor.items() if values.ndim}
    if len(set(shapes.values())) > 1:
        found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(f"The shapes differ: {found}. Pass one value, or one per donor.")

    age, creatinine = np.floor(donor["age_years"]), donor["creatinine_mg_dl"]
    index = np.exp(
        0.012 * (age - 40)
        - 0.005 * np.minimum(age - 18, 0)
        + 0.019 * np.maximum(age - 50, 0)
        - 0.029 * (donor["height_cm"] - 170) / 10
        - 0.241 * np.minimum(donor["weight_kg"] - 80, 0) / 5
        + 0.168 * donor["african_american"]
        + 0.138 * donor["hypertension"]
        + 0.232 * donor["diabetes"]
        + 0.067 * donor["stroke"]
        + 0.186 * (creatinine - 1)
        - 0.179 * np.maximum(creatinine - 1.5, 0)
    )
    return index if shapes else float(index)


def _numbers(name: str, values: Any, wanted: str) -> np.ndarray:
    try:
        # A plain conversion would expose whatever lies under a mask.
        if np.ma.is_masked(values):
            raise ValueError("some values are masked")
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"its type is {np.asarray(values).dtype}")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be {wanted}, with none missing: {error}.") from None


def _measure(name: str, values: ArrayLike, low: float, high: float) -> np.ndarray:
    numbers = _numbers(name, values, "numbers")
    bad = numbers[~((numbers >= low) & (numbers <= high))]
    if bad.size:
        raise InputError(
            f"{name} must be from {low:g} to {high:g}, but holds {listing(np.unique(bad))}. "
            "Check the unit, and leave out donors whose value is missing."
        )
    return numbers


def _flag(name: str, values: ArrayLike) -> np.ndarray:
    numbers = _numbers(name, values, "True or False")
    bad = numbers[(numbers != 0) & (numbers != 1)]
    if bad.size:
        raise InputError(
            f"{name} must be True or False, or 1 or 0, but holds {listing(np.unique(bad))}. "
            "Recode it, and leave out donors whose value is missing."
        )
    return numbers
