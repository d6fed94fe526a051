"""A fit's tables. pandas is imported only once a frame is asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxpsh import rubin
from jaxpsh.core.risk_set import CENTER_ROLES
from jaxpsh.errors import listing, warn
from jaxpsh.numerics import normal_quantile
from jaxpsh.results.prediction import require_baseline
from jaxpsh.results.record import FitRecord, hazard_name

if TYPE_CHECKING:
    import pandas as pd


def degrees_of_freedom(fit: FitRecord) -> int | None:
    """Those of Student's t, K − 1, for a corrected variance with centers as units; else None."""
    if fit.recalibration is not None:
        return fit.recalibration.df
    clustered = CENTER_ROLES[fit.model].clustered
    return len(fit.schema.centers) - 1 if fit.corrected and clustered else None


def complete_df(fit: FitRecord) -> float:
    """The degrees of freedom from which those of a fit on imputations start, as in R's mice."""
    events = dict(fit.schema.outcomes)[fit.schema.cause]
    return degrees_of_freedom(fit) or max(events - len(fit.selected), 1)


def between_share(fit: FitRecord, contrasts: np.ndarray | None = None) -> np.ndarray:
    """The share of a variance that lies between the imputed tables; 0 for an ordinary fit.

    It is that of each coefficient, or of some (k, d) `contrasts` of them.
    """
    chosen, count = fit.coef != 0, len(fit.coef if contrasts is None else contrasts)
    if not fit.tables:
        return np.zeros(count)
    coefs, variance = np.array([table.coef for table in fit.tables]), fit.se**2
    if contrasts is not None:
        used = contrasts[:, chosen]
        coefs, variance = coefs @ contrasts.T, np.vecdot(used @ np.nan_to_num(fit.covariance), used)
    between = rubin.between_pairs(coefs, coefs)
    return np.divide(between, variance, out=np.zeros(count), where=variance > 0)


def student_df(fit: FitRecord, share: np.ndarray | None) -> Any:
    """Those of an estimate's t, or None where it is normal. See `critical_value` for `share`."""
    if not fit.tables:
        return degrees_of_freedom(fit)
    largest = between_share(fit).max() if share is None else share
    return rubin.degrees_of_freedom(largest, len(fit.tables), complete_df(fit))


def critical_value(fit: FitRecord, level: float, share: np.ndarray | None = None) -> Any:
    """How many of this fit's standard errors an interval at `level` reaches to each side.

    On imputations that depends on each estimate's `between_share`: by default, the largest that
    any coefficient has.
    """
    normal, df = normal_quantile(level), student_df(fit, share)
    if df is None:
        return normal
    from scipy.special import stdtrit

    return -stdtrit(df, (1 - level) / 2)


def p_values(fit: FitRecord, z: np.ndarray, share: np.ndarray | None = None) -> np.ndarray:
    """The two-sided p of estimates over their standard errors, to go with `critical_value`."""
    if (df := student_df(fit, share)) is None:
        return np.array([math.erfc(abs(value) / math.sqrt(2)) for value in z])
    from scipy.special import stdtr

    return 2 * stdtr(df, -np.abs(z))


def _ratios(coef: np.ndarray, reach: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(over="ignore"):
        return {
            "hazard_ratio": np.exp(coef),
            "lower": np.exp(coef - reach),
            "upper": np.exp(coef + reach),
        }


def _testable(fit: FitRecord) -> np.ndarray:
    # The sandwich error of a diverging coefficient stays small, so its test would look decisive.
    infinite = set(fit.infinite)
    return (fit.se > 0) & np.array([name not in infinite for name in fit.names], bool)


def tested(
    fit: FitRecord, coef: np.ndarray, se: np.ndarray, level: float, share: np.ndarray | None
) -> dict[str, np.ndarray]:
    """The columns of a summary, for any estimates with this fit's kind of standard error."""
    z, reach = coef / se, critical_value(fit, level, share) * se
    columns = {"coef": coef, "se": se, **_ratios(coef, reach), "z": z, "p": p_values(fit, z, share)}
    if fit.pooling is not None and share is not None:
        df = student_df(fit, share) if fit.tables else np.inf
        columns["fmi"] = np.where(np.isnan(se), np.nan, rubin.missing_information(share, df))
    return columns


def estimates(fit: FitRecord, level: float = 0.95) -> dict[str, np.ndarray]:
    """The columns of the summary, as arrays."""
    se = np.where(_testable(fit), fit.se, np.nan)
    return tested(fit, fit.coef, se, level, between_share(fit)) | {"se": fit.se}


def summary(fit: FitRecord, level: float) -> pd.DataFrame:
    """See `Fit.summary`."""
    return by_name(fit, estimates(fit, level), fit.names, level)


def by_name(
    fit: FitRecord, columns: dict[str, np.ndarray], names: Sequence[str], level: float
) -> pd.DataFrame:
    """A frame of coefficients, which remembers the level of its intervals."""
    import pandas as pd

    table = with_hazard(fit, pd.DataFrame(columns, index=pd.Index(names, name="name")))
    table.attrs["level"] = float(level)
    return table


def with_hazard(fit: FitRecord, table: pd.DataFrame) -> pd.DataFrame:
    """The frame, with "cause-specific" in its corner if it is not about Fine and Gray's hazard."""
    return table.rename_axis(columns=hazard_name(fit)) if fit.cause_specific else table


def wald_tests(fit: FitRecord) -> pd.DataFrame:
    """See `Fit.wald_tests`."""
    import pandas as pd

    terms, chosen = fit.recipe.group_names, fit.coef != 0
    group, testable, fits = fit.recipe.groups[chosen], _testable(fit)[chosen], fit.tables or [fit]
    (chi2, p), singular = np.full((2, len(terms)), np.nan), []
    for term in np.unique(group):
        j = np.flatnonzero(group == term)
        if testable[j].all():
            found = [(each.coef[chosen][j], each.covariance[np.ix_(j, j)]) for each in fits]
            chi2[term], p[term] = term_test(fit, *zip(*found, strict=True))
            singular += [terms[term]] * bool(np.isnan(chi2[term]))
    warn_of_singular(singular)
    df = np.bincount(group, minlength=len(terms))
    table = {"chi2": chi2, "df": df, "p": p}
    return with_hazard(fit, pd.DataFrame(table, index=pd.Index(terms, name="term")))


def term_test(
    fit: FitRecord, coefs: Sequence[np.ndarray], covariances: Sequence[np.ndarray]
) -> tuple[float, float]:
    """Wald's statistic and p for a term's estimates in one table or, by the rule D1, in several."""
    from scipy.special import fdtrc

    within, k = np.mean(covariances, axis=0), len(coefs[0])
    chi2 = wald(fit, np.mean(coefs, axis=0), within)
    if len(coefs) == 1 or np.isnan(chi2):
        return chi2, float(wald_p(fit, np.array(chi2), np.array(k)))
    inflation, df = rubin.d1(np.array(coefs), within, complete_df(fit))
    # With centers as units, the covariance's own error calls for Hotelling's form.
    rest = df if degrees_of_freedom(fit) is None else max(df + 1 - k, 1)
    return chi2 / inflation, float(fdtrc(k, rest, chi2 / inflation * rest / (df * k)))


def wald(fit: FitRecord, coef: np.ndarray, covariance: np.ndarray) -> float:
    """Wald's statistic, or NaN where the covariance is singular."""
    if len(coef) == 1:
        return float(coef[0] ** 2 / covariance[0, 0])
    se = np.sqrt(np.diagonal(covariance))
    # On the correlation scale, so that a column's units cannot look like a loss of rank.
    values, vectors = np.linalg.eigh(covariance / np.outer(se, se))
    if values[0] < 1e-10 or len(coef) > (degrees_of_freedom(fit) or np.inf):
        return np.nan
    return float(np.sum((coef / se @ vectors) ** 2 / values))


def wald_p(fit: FitRecord, chi2: np.ndarray, df: np.ndarray) -> np.ndarray:
    """By χ², or by Hotelling's T² where one column would be tested by Student's t."""
    from scipy.special import chdtrc, fdtrc

    if (units := degrees_of_freedom(fit)) is None:
        return chdtrc(df, chi2)
    rest = units + 1 - df
    return fdtrc(df, rest, chi2 * rest / (units * np.maximum(df, 1)))


def warn_of_singular(terms: list[str]) -> None:
    if terms:
        warn(
            f"There is no joint test of {listing(terms)}: the covariance is singular, as when "
            "a term has at least as many columns as there are independent centers. Merge levels."
        )


def frailties(fit: FitRecord) -> pd.DataFrame | None:
    """See `Fit.frailties`."""
    if fit.frailty is None:
        return None
    import pandas as pd

    effect, se = fit.frailty.effect, fit.frailty.se
    table = {"effect": effect, "se": se, **_ratios(effect, normal_quantile(0.95) * se)}
    return with_hazard(fit, pd.DataFrame(table, index=pd.Index(fit.schema.centers, name="center")))


def baseline(fit: FitRecord) -> pd.DataFrame:
    """See `Fit.baseline`."""
    import pandas as pd

    jumps = require_baseline(fit)
    pieces = np.split(jumps.log_jump, np.flatnonzero(np.diff(jumps.stratum)) + 1)
    logs = np.concatenate([np.logaddexp.accumulate(piece) for piece in pieces])
    with np.errstate(over="ignore"):
        table = pd.DataFrame(
            {"time": jumps.time, "cumulative_hazard": np.exp(logs), "log_cumulative_hazard": logs}
        )
    if fit.model == "stratified":
        table.insert(0, "center", pd.Index(fit.schema.centers)[jumps.stratum])
    return with_hazard(fit, table)
