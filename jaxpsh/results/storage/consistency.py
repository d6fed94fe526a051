"""What must hold among the parts of a fit, for one read from a file to be safe to use."""

from collections.abc import Sequence

import numpy as np

from jaxpsh.inputs import check_schema
from jaxpsh.inputs.formulas.arithmetic import is_real
from jaxpsh.models import MODELS
from jaxpsh.records import Baseline, BaselineVariance, Frailty, TimeEffects
from jaxpsh.results.record import FitRecord, Pooling


def check_fit(fit: FitRecord) -> None:
    """Raise ValueError, naming the part, unless the parts of `fit` agree."""
    schema, d = fit.schema, len(fit.names)
    check_schema(schema)
    columns, centers = len(schema.names), len(schema.centers)
    _require(fit.model in MODELS, "the model is unknown")
    _require(fit.model == "pooled" or centers > 0, "the model has no centers")
    _require(fit.names[:columns] == schema.names, "the names are not those of the columns")
    flagged = {*fit.left_out, *fit.infinite, *(fit.few_events or ()), *(fit.understated or ())}
    _require(flagged <= {*fit.names}, "a flagged column is unknown")
    _require(
        (fit.baseline is None) == (fit.model == "highly_stratified")
        and (fit.frailty is None) == (fit.model != "frailty"),
        "the parts are not those of the model",
    )
    _require(all(map(_is_range, (fit.ranges or {}).values())), "a variable's range is malformed")
    _check_path(fit)
    if fit.baseline is not None:
        _check_baseline(fit.baseline, centers if fit.model == "stratified" else 1)
    if fit.pooled_baseline is not None:
        _require(fit.model == "stratified", "only a stratified model has a pooled baseline")
        _check_baseline(fit.pooled_baseline, 1)
    if fit.frailty is not None:
        _check_frailty(fit.frailty, centers, fit.path.lambdas.size)
    if fit.time_effects is None:
        _require(d == columns, "there are more names than columns")
    else:
        _check_time_effects(fit.time_effects, fit.baseline, columns, d - columns)
    if fit.baseline_variance is not None:
        _check_baseline_variance(fit.baseline_variance, fit.baseline, fit)
    if fit.pooled_variance is not None:
        _check_baseline_variance(fit.pooled_variance, fit.pooled_baseline, fit)
    if (done := fit.recalibration) is not None:
        _require((done.slope is None) == (done.slope_se is None), "the slope lacks its error")
        _require(done.df is None or done.df > 0, "the degrees of freedom are not positive")
    if fit.pooling is not None:
        _check_pooling(fit.pooling, fit)


def _check_pooling(pooling: Pooling, fit: FitRecord) -> None:
    counted = 2 <= pooling.m <= 10**4 and len(pooling.tables) in (0, pooling.m)
    _require(counted, "the number of imputations is wrong")
    if pooling.drawn_for is not None:
        check_schema(pooling.drawn_for)
    for table in pooling.tables:
        _require(table.pooling is None, "an imputation has imputations of its own")
        check_fit(table)
        same = (table.model, table.schema, table.selected) == (fit.model, fit.schema, fit.selected)
        _require(same and table.names == fit.names, "an imputation is of another model")


def check_causes(fits: Sequence[FitRecord]) -> None:
    """Likewise, unless these are one model of the same rows, fitted once for each of the causes."""
    _require(len(fits) > 0, "there are no causes")
    schema = fits[0].schema
    for fit in fits:
        check_fit(fit)
        _require(bool(fit.cause_specific), "a cause's hazard is not cause-specific")
        shared = ("centers", "causes", "rows", "roles", "time_unit")  # The formulas may differ.
        same = all(getattr(fit.schema, name) == getattr(schema, name) for name in shared)
        same &= fit.model == fits[0].model
        _require(same, "the causes differ in their model or their rows")
    _require([fit.schema.cause for fit in fits] == schema.causes, "a cause is missing or repeated")


def _is_range(values: object) -> bool:
    if not isinstance(values, list) or len(values) != 3:
        return False
    return all(map(is_real, values)) and values == sorted(values)


def _check_path(fit: FitRecord) -> None:
    path, recipe, d = fit.path, fit.recipe, len(fit.names)
    size = path.lambdas.size
    for name in ("lambdas", "log_likelihood", "df", "criterion", "criterion_se"):
        if getattr(path, name) is not None:
            _array(getattr(path, name), f"path.{name}", (size,), "fi")
    _array(path.converged, "path.converged", (size,), "b")
    _array(path.coef, "path.coef", (size, d))
    _require(np.all(path.lambdas >= 0), "a lambda is negative")
    _require(0 <= fit.chosen < size, "the chosen lambda is not on the path")
    _require(fit.best is None or 0 <= fit.best < size, "the best lambda is not on the path")
    _require(np.isfinite(fit.coef).all(), "a coefficient is not finite")
    _array(fit.covariance, "the covariance", (int(np.count_nonzero(fit.coef)),) * 2)
    _require(not np.any(np.diag(fit.covariance) < 0), "a variance is negative")
    _codes(recipe.groups, "the groups", d, len(recipe.group_names))
    _array(recipe.deviation, "the deviations", (d,))
    _array(recipe.shrinkage, "the shrinkage", (size, d))
    if recipe.forced is not None:
        _array(recipe.forced, "the unpenalized columns", (d,), "b")
    if recipe.checksums is not None:
        _array(recipe.checksums, "the checksums", (len(fit.schema.names),))


def _check_baseline(baseline: Baseline, strata: int) -> None:
    size = baseline.time.size
    _codes(baseline.stratum, "the baseline's strata", size, strata)
    _array(baseline.time, "the baseline's times", (size,))
    _array(baseline.log_jump, "the baseline's jumps", (size,))
    _array(baseline.follow_up, "the follow-up", (strata,))
    finite = np.isfinite(baseline.time).all() and np.isfinite(baseline.log_jump).all()
    _require(size > 0 and finite, "the baseline is empty or not finite")
    step, later = np.diff(baseline.stratum), baseline.time[1:] >= baseline.time[:-1]
    _require(np.all((step > 0) | ((step == 0) & later)), "the baseline is out of order")
    within = (baseline.time >= 0) & (baseline.time <= baseline.follow_up[baseline.stratum])
    _require(within.all(), "the baseline has an event outside follow-up")


def _check_baseline_variance(
    parts: BaselineVariance, baseline: Baseline | None, fit: FitRecord
) -> None:
    if baseline is None:
        raise ValueError("the model cannot have intervals")
    size, known = baseline.time.size, ~np.isnan(parts.variance)
    for part in (parts.mean, parts.cross):
        _array(part, "the intervals' terms", (size, len(fit.covariance)))
        _require(np.isfinite(part).all(), "a term of the intervals is not finite")
    _array(parts.variance, "the baseline's variance", (size,))
    _require(not np.any(parts.variance < 0), "a variance is negative")
    if parts.times is not None:
        _array(parts.times, "the intervals' times", (parts.times.size,))
        _require(np.all(parts.times >= 0), "a time of the intervals is negative")
    K, s = len(fit.schema.centers), len(fit.covariance)
    for terms, shape in (parts.center_shift, (K, s)), (parts.center_variance, (known.sum(), K)):
        _require((terms is None) == (fit.frailty is None), "the intervals do not suit the model")
        if terms is not None:
            _array(terms, "the centers' terms", shape)
            _require(np.isfinite(terms).all(), "a center's term is not finite")
    varying = fit.coef[len(fit.schema.names) :].any()
    paired = varying and not fit.model_based and parts is fit.baseline_variance
    _require(paired == (parts.pairs is not None), "the intervals do not suit the time effects")
    if parts.between is not None:
        _array(parts.between, "the variance between centers", (size,))
        _require(np.all(parts.between >= 0), "a variance is negative")
    if parts.pairs is not None:
        pairs = int(np.sum(np.bincount(baseline.stratum[known]) ** 2))
        _array(parts.pairs, "the jumps' covariance", (pairs,))
        _require(np.isfinite(parts.pairs).all(), "the jumps' covariance is not finite")
        resumed = known[1:] & ~known[:-1] & (np.diff(baseline.stratum) == 0)
        _require(not resumed.any(), "the jumps' covariance has a gap")


def _check_frailty(frailty: Frailty, centers: int, lambdas: int) -> None:
    _array(frailty.effect, "the frailties", (centers,))
    _array(frailty.se, "the frailties' errors", (centers,))
    _require(0 <= frailty.variance < np.inf, "the frailty variance is negative or not finite")
    _require(np.isfinite(frailty.effect).all(), "a frailty is not finite")
    if (variances := frailty.path_variance) is not None:
        _array(variances, "the frailty variances", (lambdas,))
        _require(
            np.all((variances >= 0) & (variances < np.inf)), "a frailty variance is impossible"
        )


def _check_time_effects(table: TimeEffects, baseline: Baseline | None, d: int, q: int) -> None:
    size = table.time.size
    _codes(table.columns, "the time effects' columns", q, d)
    _array(table.time, "the time effects' times", (size,))
    _array(table.values, "the time effects' values", (size, q))
    _require(np.isfinite(table.values).all(), "a time effect is not finite")
    _require(np.all(table.time[1:] > table.time[:-1]), "the time effects are out of order")
    covered = baseline is None or np.isin(baseline.time, table.time).all()
    _require(covered, "the time effects miss an event time")


def _array(array: np.ndarray, name: str, shape: tuple[int, ...], kinds: str = "f") -> None:
    _require(array.shape == shape, f"the shape of {name} is {array.shape}, not {shape}")
    _require(array.dtype.kind in kinds, f"the type of {name} is {array.dtype}")


def _codes(array: np.ndarray, name: str, size: int, below: int) -> None:
    _array(array, name, (size,), "i")
    _require(np.all((array >= 0) & (array < below)), f"{name} are out of range")


def _require(holds: bool | np.bool_, complaint: str) -> None:
    if not holds:
        raise ValueError(complaint)
