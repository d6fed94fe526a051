"""The result of `jaxpsh.fit`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Data, OnMissing, PerRow, PerRowColumns, StatusValue
from jaxpsh.metrics.assessment import Assessment
from jaxpsh.records import Path
from jaxpsh.results import (
    assessing,
    debiased,
    diagnostics,
    figures,
    intervals,
    prediction,
    recalibration,
    refitting,
    report,
)
from jaxpsh.results.comparisons import adjusted, profiling
from jaxpsh.results.equation import Equation, equation
from jaxpsh.results.pooling import tables
from jaxpsh.results.prediction import NewRows
from jaxpsh.results.record import FitRecord
from jaxpsh.results.storage import files
from jaxpsh.results.tables import effects, printing, summaries
from jaxpsh.results.training import RowArguments, Rows

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model. It is immutable and holds no patient rows."""

    _record: FitRecord

    @property
    def model(self) -> str:
        """One of "pooled", "stratified", "highly_stratified", "marginal" or "frailty"."""
        return self._record.model

    @property
    def penalty(self) -> str | None:
        """The penalty as text, such as "MCP(gamma=2.7)"; None without one."""
        return self._record.penalty

    @property
    def criterion(self) -> str:
        """The name of what chose λ, such as "BIC"."""
        return self._record.criterion

    @property
    def names(self) -> tuple[str, ...]:
        """One per coefficient: the design columns, then any time effects."""
        return self._record.names

    @property
    def path(self) -> Path:
        """The fit at every λ."""
        return self._record.path

    @property
    def coef(self) -> np.ndarray:
        """The coefficients at the chosen λ; 0 for a column that was not selected."""
        return self._record.coef

    @property
    def se(self) -> np.ndarray:
        """The standard errors; NaN for a column that was not selected."""
        return self._record.se

    @property
    def cov(self) -> np.ndarray:
        """The (d, d) covariance; NaN in the rows and columns that were not selected."""
        return self._record.cov

    @property
    def selected(self) -> tuple[str, ...]:
        """The names of the non-zero columns."""
        return self._record.selected

    @property
    def log_likelihood(self) -> float:
        """The log partial likelihood at the chosen λ, without the penalty."""
        return self._record.log_likelihood

    @property
    def lambda_(self) -> float:
        """The chosen λ."""
        return self._record.lambda_

    @property
    def converged(self) -> bool:
        """Whether the estimate at the chosen λ is stationary."""
        return self._record.converged

    @property
    def frailty_variance(self) -> float | None:
        """The variance θ of the centers' log frailties; None for others. See `frailty_test`."""
        frailty = self._record.frailty
        return None if frailty is None else float(frailty.variance)

    @property
    def frailties(self) -> pd.DataFrame | None:
        """A frame by center, or None for other models than the frailty model.

        It has the log frailty `effect`, its `se`, and the `hazard_ratio` against the median
        center with its 95% interval, `lower` and `upper`.
        """
        return summaries.frailties(self._record)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A frame by name: `coef`, `se`, `hazard_ratio`, `lower`, `upper`, `z` and `p`.

        `lower` and `upper` bound the hazard ratio at `level`. The interval and the test ignore
        any selection, and are NaN for a column that is unselected or has no finite estimate.
        """
        return summaries.summary(self._record, level)

    def wald_tests(self) -> pd.DataFrame:
        """A frame by term: `chi2`, `df` and `p` for the test that all its coefficients are 0.

        Only selected columns count, so an unselected term has `df` 0 and no test. Where `groups`
        was given, the groups take the place of the terms.
        """
        return summaries.wald_tests(self._record)

    def baseline(self) -> pd.DataFrame:
        """Breslow's cumulative hazard for a row of zeros, at each event time.

        The columns are `center` (stratified model only), `time`, `cumulative_hazard` and
        `log_cumulative_hazard`. Use the last where zero is far from the data, as for a year.
        """
        return summaries.baseline(self._record)

    def linear_predictor(self, X: Data, *, offset: PerRow | None = None) -> np.ndarray:
        """X·coef plus any offset, for each row: not centred, and without any center's frailty."""
        return prediction.linear_predictor(self._record, X, offset)

    def predict_cif(
        self,
        X: Data,
        times: ArrayLike,
        center: PerRowColumns | None = None,
        *,
        new_center: bool = False,
        offset: PerRow | None = None,
    ) -> np.ndarray:
        """The cumulative incidence of the cause of interest, as (rows, times).

        One cause's fit from `cause_specific` refuses: ask the whole result for the incidence.

        Args:
            X: Rows like those fitted. A frame's columns are matched by name, and it may lack
                those that were not selected.
            times: In any order. One past the follow-up gets the last value, with a warning.
            center: Each row's center, for the stratified and frailty models; the others ignore
                it. A frame supplies its own center column.
            new_center: Predict for a center that was not in the data. The stratified model then
                uses the baseline of all centers together, and the frailty model averages over the
                frailty's distribution.
            offset: Each row's offset, if the fit had one. A frame supplies its own offset column.
        """
        return prediction.predict_cif(self._record, times, NewRows(X, center, new_center, offset))

    def predict_interval(
        self,
        X: Data,
        times: ArrayLike,
        center: PerRowColumns | None = None,
        level: float = 0.95,
        *,
        new_center: bool = False,
        offset: PerRow | None = None,
    ) -> intervals.Interval:
        """`predict_cif` as `estimate`, with pointwise `lower` and `upper`, each (rows, times).

        It needs `with_intervals` first. The intervals cover the error in the baseline, the
        coefficients and the censoring curve, and ignore any selection and the bias of shrinkage.
        Before the first event `lower` is 0 and `upper` is NaN. With `new_center` they are for
        that center's own incidence, and so include the spread between centers.
        """
        return intervals.predict_interval(
            self._record, times, NewRows(X, center, new_center, offset), level
        )

    def with_intervals(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        times: ArrayLike | None = None,
        **row_arguments: Unpack[RowArguments],
    ) -> Fit:
        """A copy that can `predict_interval`: `fit.with_intervals(data)`, with arguments as `at`.

        It still holds no patient rows, and can be saved. Each event time costs a pass over the
        rows, so for large data give the `times` at which you will predict.
        """
        rows = Rows(X, time, status, center, row_arguments)
        return Fit(intervals.with_intervals(self._record, rows, times))

    def at(
        self,
        lambda_: float,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        **row_arguments: Unpack[RowArguments],
    ) -> Fit:
        """The whole fit at another λ of the path, with its standard errors and baseline.

        A fit keeps no rows, so it needs the training data again, and checks that they
        reproduce it.

        Args:
            lambda_: One of `path.lambdas`.
            X: The frame or array that was fitted.
            time, status, center: As in `jaxpsh.fit`. Any that named a column can be left out.
            row_arguments: Likewise `weights`, `counts`, `entry`, `id`, `offset` and `censoring`.
        """
        return Fit(tables.at(self._record, lambda_, Rows(X, time, status, center, row_arguments)))

    def debias(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        terms: str | Sequence[str] | None = None,
        method: Literal["auto", "full", "by_term"] = "auto",
        level: float = 0.95,
        **row_arguments: Unpack[RowArguments],
    ) -> pd.DataFrame:
        """Estimates, intervals and p-values that hold after selection: `fit.debias(data)`.

        The frame is like `summary()`, with a row for every candidate column, selected or not. It
        also has each column's `term`, `term_p` for the test that the whole term has no effect, and
        the `method`. The variance is the fit's kind, but never less than the model's own. A column
        with no finite estimate gets NaN and a warning. A fit without a penalty has no bias to
        remove, and gives its `summary()`.

        It takes the training data again. See `at` for those arguments.

        Args:
            terms: Only these terms, groups or variables, which bounds the cost where columns are
                many. A term's result does not depend on the others that are named.
            method: "full" adjusts each term for all the candidates. "by_term" adjusts it for the
                clear effects and the terms that are correlated with it, and suits any number of
                columns. "auto" is "full" with three events for each of at most 256 columns.
            level: Of the intervals.
        """
        rows = Rows(X, time, status, center, row_arguments)
        return debiased.debias(self._record, rows, terms, level, method)

    def refit(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        **row_arguments: Unpack[RowArguments],
    ) -> Fit:
        """The unpenalized fit on the selected terms: `fit.refit(data)`, with arguments as `at`.

        It removes the shrinkage, but its intervals still ignore the selection. See `debias`. The
        result has the same `names`, with 0 for the other columns, and reads the same tables.
        """
        return Fit(refitting.refit(self._record, Rows(X, time, status, center, row_arguments)))

    def recalibrate(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        slope: bool = False,
        **row_arguments: Unpack[RowArguments],
    ) -> Fit:
        """A fit for the centers of other rows, with baselines of their own: `fit.recalibrate(new)`.

        It keeps the coefficients, gives intervals at once, and can be saved. Rows without centers
        share one baseline, as do those of a pooled fit unless `center` is given. See `at` for the
        arguments that give the rows.

        Args:
            slope: Also estimate one factor for all the coefficients. Any offset stays as it is.
        """
        rows = Rows(X, time, status, center, row_arguments)
        return Fit(recalibration.recalibrate(self._record, rows, slope))

    def frailty_test(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        level: float = 0.95,
        **row_arguments: Unpack[RowArguments],
    ) -> pd.Series:
        """The frailty `variance` with `lower` and `upper`, and `chi2` and `p` for the test of 0.

        Both come from the profile likelihood, so `fit.frailty_test(data)` takes the training data
        again. See `at` for those arguments.
        """
        rows = Rows(X, time, status, center, row_arguments)
        return intervals.frailty_test(self._record, rows, level)

    def diagnose(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        **row_arguments: Unpack[RowArguments],
    ) -> diagnostics.Diagnostics:
        """Tests of proportional hazards, residuals and influence: `fit.diagnose(data)`.

        It takes the training data again. See `at` for the arguments.
        """
        return diagnostics.diagnose(self._record, Rows(X, time, status, center, row_arguments))

    def assess(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        horizon: ArrayLike,
        new_center: bool = False,
        level: float = 0.95,
        df: int | None = None,
        missing: OnMissing | None = None,
        **row_arguments: Unpack[RowArguments],
    ) -> Assessment:
        """`metrics.assess` of this model on a test set: `fit.assess(test, horizon=365)`.

        The cause is the fit's. An argument that named a column in the fit is found in X, unless it
        is passed again. `center` and `new_center` serve only the prediction, as in `predict_cif`.
        `missing` is "drop" by default if the fit dropped rows, and otherwise "raise".
        """
        rows, options = Rows(X, time, status, center, row_arguments), (level, df, missing)
        return assessing.assess(
            [self._record], self.predict_cif, rows, horizon, new_center, *options
        )

    def profile_centers(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        horizon: ArrayLike,
        overdispersion: bool = False,
        level: float = 0.95,
        fdr: float = 0.05,
        **row_arguments: Unpack[RowArguments],
    ) -> profiling.CenterProfile:
        """Each center's observed and expected events: `fit.profile_centers(data, horizon=365)`.

        `expected` sums the hazards of a center's patients while they were at risk, under one
        baseline for all of these rows. They may be the training data or new ones, in any centers:
        see `at` for those arguments. The result has a `.table` by center, with the observed and
        expected risks too, and `.plot()` for the funnel.

        Args:
            horizon: Events are counted up to this time.
            overdispersion: Allow for ordinary variation between centers, so that a large one is
                not flagged for a trivial difference.
            level: Of the intervals.
            fdr: The false discovery rate among the centers that are flagged.
        """
        rows = Rows(X, time, status, center, row_arguments)
        return profiling.profile_centers(self._record, rows, horizon, overdispersion, level, fdr)

    def adjusted_incidence(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        by: str,
        times: ArrayLike,
        values: ArrayLike | Sequence[str | tuple[StatusValue, ...]] | None = None,
        level: float = 0.95,
        **row_arguments: Unpack[RowArguments],
    ) -> adjusted.AdjustedIncidence:
        """The mean predicted incidence of the training rows, were all given each level of `by`.

        For example, `fit.adjusted_incidence(data, by="arm", times=[365, 730])`. It takes the
        training data again: see `at` for those arguments. The result has a `.table` by level and
        time, `.contrasts` with the first level, and `.plot()`.

        Args:
            by: A column of the data, which may be the center.
            times: At which to give the incidence.
            values: The levels or values of `by` to compare with the first; by default all levels.
                A center that is made of several columns is given as a tuple.
            level: Of the intervals.
        """
        rows = Rows(X, time, status, center, row_arguments)
        return adjusted.adjusted_incidence(self._record, rows, by, times, values, level)

    def report(
        self,
        X: Data,
        time: PerRow | None = None,
        status: PerRow | None = None,
        center: PerRowColumns | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        per: Mapping[str, float | str] | None = None,
        table: pd.DataFrame | None = None,
        level: float = 0.95,
        **row_arguments: Unpack[RowArguments],
    ) -> report.Report:
        """The regression table for a paper: `fit.report(data, per={"age": "10 years"})`.

        Each variable and level has its patients, events, and crude and adjusted hazard ratio. The
        result has a `.table`, `.save(path)` and `.plot()`. See `at` for the training data.

        Args:
            labels: What to call variables, terms, levels or columns, by their names in the fit.
            per: For a number, the change that its ratio is for: 10, or "10 years".
            table: A frame like `summary()`, such as that of `debias` or some of its rows, to show
                in place of the fit's own estimates.
            level: Of the intervals. A `table` brings its own.
        """
        rows = Rows(X, time, status, center, row_arguments)
        return report.report(self._record, rows, labels, per, table, level)

    def equation(self, times: ArrayLike) -> Equation:
        """The whole model written out, with its knots, centring and baseline at `times`.

        Print it for a paper. Its `.python` is the source of a function that needs no jaxpsh and
        gives the risks of `predict_cif`. A selected time effect cannot be written out.
        """
        return equation(self._record, times)

    def risk_index(
        self, X: Data, reference: Data, terms: str | Sequence[str] | None = None
    ) -> np.ndarray:
        """Each row's hazard relative to `reference`, through `terms` alone.

        Args:
            X: Rows like those fitted. A frame needs only the columns that `terms` use.
            reference: The one row whose index is 1: a frame, a mapping or an array.
            terms: Names of terms, groups, design columns, or variables that stand for the terms
                that use them. By default all of them. An offset is no part of the index.
        """
        return effects.risk_index(self._record, X, reference, terms)

    def plot_path(self, ax: Axes | None = None) -> Axes:
        """Plot the standardized coefficients against λ, with the selected ones in color."""
        return figures.path(self._record, ax)

    def plot_criterion(self, ax: Axes | None = None) -> Axes:
        """Plot the criterion against λ, with its standard error if it was cross-validated."""
        return figures.criterion(self._record, ax)

    def plot_forest(
        self,
        ax: Axes | None = None,
        *,
        level: float = 0.95,
        labels: Mapping[str, str] | None = None,
        per: Mapping[str, float | str] | None = None,
        table: pd.DataFrame | None = None,
    ) -> Axes:
        """Plot the selected columns' hazard ratios, with their intervals.

        A factor's levels stand under its name, with the reference first. A spline or a polynomial
        has no single ratio: see `plot_effect`. `labels`, `per` and `table` are as in `report`,
        whose own `plot()` adds the events and patients.
        """
        return figures.forest(self._record, ax, level, labels, per, table)

    def effect(
        self,
        variable: str,
        values: ArrayLike | None = None,
        reference: StatusValue | None = None,
        *,
        at: Mapping[str, ArrayLike | str] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """A frame of a variable's `hazard_ratio`, `lower` and `upper`, through all of its terms.

        Args:
            variable: A column of the data.
            values: The variable's values; by default its levels, or its range. For a variable
                with a time effect they are times.
            reference: The value whose hazard ratio is 1; by default the reference level, or a
                round number near the mean. The frame has it as `attrs["reference"]`.
            at: Values of the variables that it interacts with; by default each level of a factor,
                and a number near its mean. For a time effect it may give the variable's own values
                to compare with `reference`; by default its other levels, or one unit more.
            level: Of the intervals, which are pointwise and ignore any selection.
        """
        return effects.effect(self._record, variable, values, reference, at, level)

    def plot_effect(
        self,
        variable: str,
        values: ArrayLike | None = None,
        reference: StatusValue | None = None,
        *,
        at: Mapping[str, ArrayLike | str] | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot `effect` as a curve with its band, or as a point for each level of a factor."""
        found = effects.find_effect(self._record, variable, values, reference, at, level)
        return figures.effect(self._record, found, level, ax)

    def plot_cif(
        self,
        X: Data,
        center: PerRowColumns | None = None,
        *,
        new_center: bool = False,
        offset: PerRow | None = None,
        labels: Sequence[str] | None = None,
        level: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Plot each row's predicted incidence, to the end of follow-up. See `predict_cif`.

        A `level` such as 0.95 adds the bands of `predict_interval`.
        """
        return figures.cif(self._record, NewRows(X, center, new_center, offset), labels, level, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file for `jaxpsh.load`. A failed write leaves an old file whole."""
        files.save(self._record, path)

    def __repr__(self) -> str:
        return printing.sheet(self._record).as_text()

    def _repr_html_(self) -> str:
        return printing.sheet(self._record).as_html()


def record_of(fit: Fit) -> FitRecord:
    """The record behind a fit. Its field is private only to keep it out of the public interface."""
    return fit._record  # noqa: SLF001  (the one way to it from outside the class)
