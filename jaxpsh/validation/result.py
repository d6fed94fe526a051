"""The result of `jaxpsh.validate`."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.records import Record
from jaxpsh.results.tables.sheets import WIDTH
from jaxpsh.validation.splits import Splits

if TYPE_CHECKING:
    import pandas as pd

MEASURES = ("c_index", "d_index", "prediction_error", "auc")
_MOST_TERMS = 50


class Note(NamedTuple):
    """Why a split lacks its "fit" or one of `MEASURES`, or a "warning" that it gave."""

    split: int
    about: str
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Record):
    """How a model did on rows that it was not fitted to. It is immutable.

    Attributes:
        model, penalty, names: As on a `Fit`.
        horizon: Of the prediction error and the AUC; None if they were not asked for.
        coef: (splits, d) each split's coefficients; NaN for a split that has no fit.
        lambdas: (splits,) the λ that each split chose.
    """

    model: str
    penalty: str | None
    names: tuple[str, ...]
    horizon: float | None
    coef: np.ndarray
    lambdas: np.ndarray
    _values: np.ndarray  # (splits, 2 or 4), in the order of MEASURES
    _groups: np.ndarray
    _group_names: tuple[str, ...]
    _notes: tuple[Note, ...]
    _splits: Splits

    @property
    def measures(self) -> pd.DataFrame:
        """A frame by split: `c_index`, `d_index` and, with a horizon, `prediction_error`, `auc`.

        Every NaN has its reason in `notes`.
        """
        import pandas as pd

        index = pd.RangeIndex(len(self._values), name="split")
        return pd.DataFrame(self._values.copy(), index, list(MEASURES[: self._values.shape[1]]))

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

        `about` is "fit" or a measure where a split lacks it, and otherwise "warning".
        """
        import pandas as pd

        return pd.DataFrame(list(self._notes), columns=list(Note._fields))

    def summary(self) -> pd.DataFrame:
        """A frame by measure: its `mean` and `sd` over the `splits` that have it.

        `sd` is the spread between splits. They share rows, so sd / √splits is no standard error.
        """
        import pandas as pd

        table = self.measures
        return pd.DataFrame({"mean": table.mean(), "sd": table.std(), "splits": table.count()})

    def held_out(self, split: int) -> np.ndarray:
        """The positions in the data of the rows that `split` held out, rising.

        With `counts`, a row appears once for each of its patients who was held out.
        """
        if not isinstance(split, Integral) or not 0 <= int(split) < len(self.coef):
            raise InputError(f"split must be from 0 to {len(self.coef) - 1}, not {split!r}.")
        return np.repeat(self._splits.index, self._splits.held_out(int(split)))

    def __repr__(self) -> str:
        penalty = f"penalty {self.penalty}" if self.penalty else "no penalty"
        unit = "the patients" if self._splits.several_rows else "the rows"
        unit = "each center" if self._splits.center.any() else unit
        count, unit = len(self.coef), "the centers" if self._splits.whole else unit
        lines = [
            f"Fine-Gray validation: {self.model.replace('_', ' ')} model, {penalty}",
            f"{count:,} split{'s' * (count > 1)}, each holding out a fifth of {unit}",
            "",
        ]
        within = " within centers" * self.model.endswith("stratified")
        labels = [f"C-index{within}", f"D-index{within}"]
        if self.horizon is not None:
            labels += [f"Prediction error to {self.horizon:g}", f"AUC at {self.horizon:g}"]
        width = max(map(len, labels))
        lines.append(f"{'':{width}}  {'mean':>7}  {'sd':>7}  splits")
        for label, (mean, sd, splits) in zip(labels, self.summary().to_numpy(), strict=True):
            cells = ["-" if np.isnan(value) else f"{value:.3f}" for value in (mean, sd)]
            lines.append(f"{label:{width}}  {cells[0]:>7}  {cells[1]:>7}  {splits:6.0f}")
        if self.penalty:
            lines += ["", *self._selection_lines()]
        if noted := {note.split for note in self._notes}:
            lines += ["", f"{len(noted):,} of the splits had a warning or a failure; see .notes."]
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
