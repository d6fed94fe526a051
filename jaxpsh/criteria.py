"""Criteria that choose λ. Each scores every point of a path, and smaller is better."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.options import check_choice, check_count


@dataclass(frozen=True)
class InformationCriterion:
    """−2 log-likelihood plus a price for the degrees of freedom."""

    df: Literal["auto", "count", "trace"] = "auto"

    def __post_init__(self) -> None:
        check_choice("df", self.df, ("auto", "count", "trace"))


@dataclass(frozen=True)
class AIC(InformationCriterion):
    """−2 log-likelihood + 2 df. See `BIC` for `df`."""


@dataclass(frozen=True)
class BIC(InformationCriterion):
    """−2 log-likelihood + df × the log of the sample's size.

    Attributes:
        df: "count" of the non-zero coefficients; "trace", the form printed in the paper; or
            "auto": the count, except for ridge, whose count never changes.
        size: What is counted: "rows" (patients, with `id`), "events" of interest, "centers", or
            "auto": the paper's choice, which is centers for the marginal model and else rows.
            In the marginal model "rows" keeps fewer columns that have no effect.
    """

    size: Literal["auto", "rows", "events", "centers"] = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("size", self.size, ("auto", "rows", "events", "centers"))


@dataclass(frozen=True)
class EBIC(BIC):
    """BIC + 2 log C(d, df), for when the columns are many (Chen and Chen 2008)."""


@dataclass(frozen=True, eq=False)
class CV:
    """Cross-validated partial likelihood (Verweij and van Houwelingen 1993), as a deviance.

    A fold scores the likelihood of all rows less that of the training rows, at the training
    rows' fit. That stays defined when a fold has few events or its centers are tiny.

    Attributes:
        folds: How many, or a label for each row of the data. Automatic folds spread the events
            evenly. They hold whole centers where the center is the independent unit, and
            otherwise a share of each center. All rows of a patient share a fold.
        seed: For the automatic folds.
        rule: "min", or "1se" for the largest λ within one standard error of the minimum.
    """

    folds: int | ArrayLike = 5
    seed: int = 0
    rule: Literal["min", "1se"] = "min"

    def __post_init__(self) -> None:
        if np.ndim(self.folds) == 0:
            check_count("CV's folds", self.folds, 2)
        check_count("CV's seed", self.seed, 0)
        check_choice("rule", self.rule, ("min", "1se"))


Criterion = AIC | BIC | CV
_NAMED: dict[str, Criterion] = {"bic": BIC(), "aic": AIC(), "ebic": EBIC()}


def read_criterion(criterion: object) -> Criterion:
    if isinstance(criterion, Criterion):
        return criterion
    check_choice("criterion", criterion, (*_NAMED, CV(), BIC(df="trace")))
    return _NAMED[str(criterion)]
