"""The result of `jaxpsh.validate`."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxpsh.errors import InputError, listing, unknown
from jaxpsh.plots.validation import Panel, center_forest
from jaxpsh.records import Record
from jaxpsh.results.tables.sheets import WIDTH
from jaxpsh.validation.centers import limits
from jaxpsh.validation.measuring import RANKING
from jaxpsh.validation.scheme import Scheme, counted

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_TITLES = {
    "c_index": "C-index",
    "d_index": "D-index",
    "prediction_error": "Prediction error to",
    "auc": "AUC at",
    "brier": "Brier score at",
    "oe": "O/E at",
    "slope": "Calibration slope at",
}
_MOST_TERMS = 50


class Note(NamedTuple):
    """A split's "warning", or why one of its units lacks its "fit" or a measure."""

    split: int
    unit: int | None
    about: str
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Record):
    """How a model did on rows that it was not fitted to. It is immutable.

    A split is one fit: on four fifths, on a resample, or without some centers. With several
    horizons, `measures`, `optimism`, `se` and `summary()` have a second level, `time`.

    Attributes:
        scheme: As passed to `validate`.
        model, penalty, names: As on a `Fit`.
        horizon: The time at which the incidence was judged, a tuple of several, or None.
        coef: (splits, d) each split's coefficients; NaN for a split that has no fit.
        lambdas: (splits,) the λ that each split chose.
    """

    scheme: str
    model: str
    penalty: str | None
    names: tuple[str, ...]
    horizon: float | tuple[float, ...] | None
    coef: np.ndarray
    lambdas: np.ndarray
    _cause: str
    _scheme: Scheme
    _measures: tuple[str, ...]
    _values: np.ndarray  # (units, T, measures)
    _beside: np.ndarray  # the same; see `Scores`
    _apparent: np.ndarray | None  # (T, measures)
    _predicted: tuple[np.ndarray | None, ...]  # for each split, (distinct held-out rows, T)
    _groups: np.ndarray
    _group_names: tuple[str, ...]
    _notes: tuple[Note, ...]

    @property
    def measures(self) -> pd.DataFrame:
        """A frame by split, resample or center. Every NaN has its reason in `notes`.

        Splits have `c_index` and `d_index` and, with a horizon, `prediction_error` and `auc`. The
        others have `c_index` and, with a horizon, `auc`, `brier`, `oe` and `slope`. A resample's
        are those of its fit on the original rows.
        """
        return self._by_unit(self._values)

    @property
    def optimism(self) -> pd.DataFrame | None:
        """Each resample's measures on its own rows, less its `measures`; None for other schemes."""
        return self._by_unit(self._beside) if self.scheme == "bootstrap" else None

    @property
    def se(self) -> pd.DataFrame | None:
        """The standard errors of each center's `measures`; None for other schemes."""
        return self._by_unit(self._beside) if self.scheme == "centers" else None

    @property
    def predictions(self) -> pd.DataFrame:
        """The held-out rows' predictions, as a frame of `split`, `row`, `time` and `cif`.

        `row` is as in `held_out`. Without a horizon, the last two columns give way to `risk`, the
        log hazard ratio. A split that predicted nothing has NaN.
        """
        import pandas as pd

        times, scheme, parts = self._times, self._scheme, []
        for split, predicted in enumerate(self._predicted):
            held = scheme.held_out(split)
            rows = scheme.index.repeat(held * len(times))
            values = np.nan if predicted is None else predicted.repeat(held[held > 0], 0).ravel()
            columns = {"time": np.resize(times, len(rows)), "cif": values}
            columns = {"risk": values} if self.horizon is None else columns
            parts.append(pd.DataFrame({"split": split, "row": rows, **columns}))
        return pd.concat(parts, ignore_index=True)

    @property
    def selection(self) -> pd.Series:
        """By term, or by group where `groups` was given: the share of fits that selected it."""
        import pandas as pd

        chosen = self.coef[~np.isnan(self.lambdas)] != 0
        terms = np.zeros((len(self._group_names), len(chosen)), bool)
        np.logical_or.at(terms, self._groups, chosen.T)
        index = pd.Index(self._group_names, name="term")
        return pd.Series(terms.mean(axis=1), index, name="selected")

    @property
    def notes(self) -> pd.DataFrame:
        """A frame of `split`, `about` and `message`, which is empty if all went well.

        `about` is "fit" or a measure where that is lacking, and otherwise "warning". Under
        scheme="centers", a column `center` says which one lacks it.
        """
        import pandas as pd

        table = pd.DataFrame(list(self._notes), columns=list(Note._fields)).drop(columns="unit")
        if self.scheme == "centers":
            labels = dict[int | None, Any](enumerate(self._scheme.labels))
            table.insert(1, "center", np.array([labels.get(n.unit) for n in self._notes], object))
        return table

    def summary(self) -> pd.DataFrame:
        """A frame by measure, whose columns depend on the scheme.

        - "splits": the `mean` and `sd` over the `splits` that have the measure. Splits share rows,
          so sd / √splits is no standard error.
        - "bootstrap": the `apparent` measure of the fit to all rows, the resamples' mean
          `optimism`, and their difference, `corrected`.
        - "centers": the random-effects `estimate` with its 95% limits `lower` and `upper`, the 95%
          range `new_lower` to `new_upper` of a new center's true value, and how many `centers`
          were pooled. The estimate needs two centers, and the range three.
        """
        import pandas as pd

        rows = [
            self._scheme.summarize(name, self._values[:, t, m], self._beside[:, t, m])
            for m, name in enumerate(self._measures)
            for t in range(len(self._times))
        ]
        name = None if self.scheme == "splits" and len(self._times) == 1 else "measure"
        table = pd.DataFrame(rows, self._with_times(pd.Index(self._measures, name=name)))
        if self._apparent is not None:
            table.insert(0, "apparent", self._apparent.T.ravel())
            table["corrected"] = table["apparent"] - table["optimism"]
        return table

    def held_out(self, split: int) -> np.ndarray:
        """The positions in the data of the rows that the fit of `split` did not see, rising.

        With `counts`, a row appears once for each of its patients who was held out.
        """
        return np.repeat(self._scheme.index, self._scheme.held_out(self._checked(split)))

    def training(self, split: int) -> np.ndarray:
        """As `held_out`, for the rows that `split` fitted. A row drawn twice appears twice."""
        return np.repeat(self._scheme.index, self._scheme.fitted(self._checked(split)))

    def plot(
        self, measure: str | None = None, *, time: float | None = None, ax: Axes | None = None
    ) -> Axes:
        """The forest plot of scheme="centers": each center, the summary, and a new center's range.

        Args:
            measure: One of `measures`. By default O/E, the slope and the AUC side by side, or on a
                given `ax` only O/E. Without a horizon, the C-index.
            time: Which horizon; by default the last.

        Returns:
            The first panel.
        """
        if self.scheme != "centers":
            raise InputError(
                f"plot() is a forest plot of centers, and needs scheme='centers'. For "
                f"scheme={self.scheme!r}, try .measures.plot.box()."
            )
        if measure is not None and measure not in self._measures:
            raise unknown("measure", measure, self._measures)
        if time is not None and time not in self._times:
            horizons = "was not given" if self.horizon is None else f"is {listing(self._times)}"
            raise InputError(f"time={time!r} was not validated: horizon {horizons}.")
        usual = ["c_index"] if self.horizon is None else ["oe", "slope", "auc"]
        names = [measure] if measure else usual if ax is None else usual[:1]
        t = -1 if time is None else self._times.index(time)
        panels = [self._panel(name, t) for name in names]
        return center_forest(self._scheme.labels, panels, self._cause, ax)

    def _panel(self, measure: str, t: int) -> Panel:
        m = self._measures.index(measure)
        values, se = self._values[:, t, m], self._beside[:, t, m]
        pooled = list(self._scheme.summarize(measure, values, se).values())[:5]
        centers = np.array([[x, *limits(measure, x, e)] for x, e in zip(values, se, strict=True)]).T
        ideal = 1 if measure in ("oe", "slope") else None
        return Panel(self._title(measure, self._times[t]), centers, pooled, ideal, measure == "oe")

    @property
    def _times(self) -> tuple[Any, ...]:
        return self.horizon if isinstance(self.horizon, tuple) else (self.horizon,)

    def _with_times(self, index: pd.Index) -> pd.Index:
        import pandas as pd

        levels = index, pd.Index(self._times, name="time")
        return pd.MultiIndex.from_product(levels) if len(self._times) > 1 else index

    def _by_unit(self, values: np.ndarray) -> pd.DataFrame:
        import pandas as pd

        index = pd.Index(self._scheme.labels, name=self._scheme.unit, tupleize_cols=False)
        flat = values.reshape(-1, len(self._measures)).copy()
        return pd.DataFrame(flat, self._with_times(index), list(self._measures))

    def _checked(self, split: int) -> int:
        if not isinstance(split, Integral) or not 0 <= int(split) < len(self.coef):
            raise InputError(f"split must be from 0 to {len(self.coef) - 1}, not {split!r}.")
        return int(split)

    def _title(self, measure: str, time: float | None) -> str:
        if measure not in RANKING:
            return f"{_TITLES[measure]} {time:g}"
        within = self.model.endswith("stratified") and self.scheme != "centers"
        return _TITLES[measure] + " within centers" * within

    def __repr__(self) -> str:
        penalty = f"penalty {self.penalty}" if self.penalty else "no penalty"
        model = f"{self.model.replace('_', ' ')} model, {penalty}"
        lines = [f"Fine-Gray validation for {self._cause}: {model}", self._scheme.describe(), ""]
        table = self.summary()
        table.index = [self._title(name, time) for name in self._measures for time in self._times]
        table = table[~table.index.duplicated()]  # an index of ranking is the same at each time
        lines.append(table.to_string(float_format="{:.3f}".format, na_rep="-", col_space=8))
        if self.scheme == "centers" and (table["centers"] < 3).any():
            lines.append("An estimate needs two centers, and the range for a new one needs three.")
        if self.penalty:
            lines += ["", *self._selection_lines()]
        if noted := {note.split for note in self._notes}:
            lines += ["", f"{counted(len(noted), 'split')} had a warning or a failure; see .notes."]
        return "\n".join(lines)

    def _selection_lines(self) -> list[str]:
        shares = self.selection.sort_values(ascending=False, kind="stable")
        shown, lines = shares.iloc[:_MOST_TERMS], ["Selected in"]
        for share, terms in shown.groupby(shown.to_numpy(), sort=False):
            lead = f"{share:6.0%}  "
            names = ", ".join(terms.index)
            lines += textwrap.wrap(names, WIDTH, initial_indent=lead, subsequent_indent=" " * 8)
        if rest := len(shares) - len(shown):
            lines.append(f"and {rest:,} more terms; see .selection.")
        return lines
