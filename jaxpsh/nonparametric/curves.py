"""The observed cumulative incidence of each cause, by group."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxpsh.arguments import Censored, Data, PerRow, PerRowColumns, StatusValue
from jaxpsh.errors import InputError, unknown, warn
from jaxpsh.inputs import check_memory, snap_times
from jaxpsh.inputs.outcomes import read_time_points
from jaxpsh.inputs.tables import as_label, text
from jaxpsh.nonparametric import aalen_johansen
from jaxpsh.nonparametric.gray import GrayTest, gray_test
from jaxpsh.nonparametric.outcomes import GroupedOutcomes, name_cause, read_grouped
from jaxpsh.nonparametric.survival import find_steps, ratio, survival
from jaxpsh.numerics import normal_quantile
from jaxpsh.plots import observed as figure

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_PRINTED = 20  # groups
_QUICK_TEST = 2e6  # times × groups × causes, for which Gray's test takes about a second
_MOST_DRAWN = 2000  # steps of one curve, which is finer than a page can show


def cumulative_incidence(
    X: Data | None,
    time: PerRow,
    status: PerRow,
    center: PerRowColumns | None = None,
    *,
    by: PerRowColumns | None = None,
    censored: Censored = 0,
    weights: PerRow | None = None,
    counts: PerRow | None = None,
    entry: PerRow | None = None,
    id: PerRow | None = None,
    missing: Literal["raise", "drop"] = "raise",
) -> Curves:
    """The observed (Aalen-Johansen) cumulative incidence of every cause, and Gray's test.

    The arguments that are not described here mean what they do in `fit`. Standard errors are
    Aalen's, as in cmprsk. With unequal `weights` or delayed entry they are the infinitesimal
    jackknife's, as in survival. They take patients as independent.

    Args:
        X: A data frame, of which only the named columns are used. It may be None if every other
            argument is given as values.
        center: Gray's test compares the groups within each center. The curves pool the centers.
        by: One column or several, whose values define the groups.
        censored: The value or values of `status` that mean censored. Every other is a cause.

    >>> rows = {"day": [1, 2, 3, 4], "outcome": ["relapse", "alive", "death", "relapse"]}
    >>> curves = cumulative_incidence(rows, "day", "outcome", censored="alive")
    >>> curves.at(3)[["cause", "estimate", "at_risk"]]
         cause  estimate  at_risk
    0    death     0.375        2
    1  relapse     0.250        2
    """
    given = {"time": time, "status": status, "center": center, "by": by, "weights": weights}
    given |= {"counts": counts, "entry": entry, "id": id}
    return Curves(read_grouped(X, given, censored, missing))


class Curves:
    """What `cumulative_incidence` returns. It holds the rows' outcomes, unlike a `Fit`."""

    def __init__(self, data: GroupedOutcomes) -> None:
        self._data, rows = data, data.rows
        self._steps = steps = find_steps(rows, data.group)
        curve = survival(rows, steps)
        robust = rows.is_weighted or rows.is_delayed
        variance = aalen_johansen.jackknife_variance if robust else aalen_johansen.aalen_variance
        check_memory(16 * len(data.causes) * len(steps.time), "The curves", "Merge rare causes.")
        self._estimate, self._se = np.empty((2, len(data.causes), len(steps.time)))
        for c in range(len(data.causes)):
            self._estimate[c] = aalen_johansen.incidence(rows, curve, rows.status == c + 1)
            self._se[c] = np.sqrt(variance(rows, curve, rows.status == c + 1))
        self._staying = steps.staying(rows.counts)
        # Kish's effective number of patients who have entered and were not censored earlier.
        known = [
            steps.staying(w)
            + steps.segments.cumsum(steps.leaving(w * (rows.status > 0)))
            + steps.leaving(w * (rows.status == 0)) * (self._staying == 0)
            for w in (rows.weights, rows.weights**2 / rows.counts)
        ]
        self._known = ratio(known[0] ** 2, known[1])

        gaps = curve.unsupported.copy()
        gaps[steps.segments.first] = gaps[steps.segments.last] = False
        if gaps.any():
            step = int(gaps.argmax())
            group = data.groups[steps.segments.group[step]]
            warn(
                (f"In group {group!r}, " if data.by else "With this entry, ")
                + f"{curve.explain(step, steps.time[step])}, so the curves are unreliable from "
                "there on. Start later: keep the rows followed past a time by which more have "
                "entered, and raise earlier entries to it."
            )

    @property
    def groups(self) -> tuple[StatusValue, ...]:
        """The groups' labels. Without `by` there is one, "all"."""
        return self._data.groups

    @property
    def causes(self) -> tuple[StatusValue, ...]:
        """The values of `status` that are not censoring."""
        return self._data.causes

    def at(self, times: ArrayLike, *, level: float = 0.95) -> pd.DataFrame:
        """By `group`, `cause` and `time`: `estimate`, `se`, `lower`, `upper`, `at_risk`.

        The interval is normal on the scale log(−log F), and Wilson's where F is 0 or 1. Past a
        group's last follow-up the estimate is NaN. `at_risk` counts the patients under
        observation just before the time, without their weights.
        """
        import pandas as pd

        quantile, asked = normal_quantile(level), read_time_points(times, self._data.in_days)
        shape = len(self.groups), len(self.causes), len(asked)
        check_memory(8 * 8 * int(np.prod(shape)), "The table", "Ask for fewer times.")
        times = snap_times(asked, self._steps.distinct[1:])
        steps = self._steps.at(times)
        group, cause, time = np.indices(shape).reshape(3, -1)
        step = steps[group, time]
        past = times[time] > self._steps.time[self._steps.segments.last][group]
        values = np.where(past, np.nan, self._values(cause, step, quantile))
        table = {
            "group": pd.Index(self.groups)[group],
            "cause": pd.Index(self.causes)[cause],
            "time": asked[time],
            **dict(zip(["estimate", "se", "lower", "upper"], values, strict=True)),
            "at_risk": self._count_at_risk(times)[group, time],
        }
        return pd.DataFrame(table)

    @property
    def tests(self) -> pd.DataFrame:
        """Gray's test that the groups have the same curve, indexed by cause: `chi2`, `df`, `p`.

        It is empty for one group. With unequal weights its variance is a sandwich.
        """
        return self._tests.copy()

    @cached_property
    def _tests(self) -> pd.DataFrame:
        import pandas as pd

        rows, causes = self._data.rows, self.causes if len(self.groups) > 1 else ()
        results = []
        if causes:
            steps, count = find_steps(rows, rows.center), len(self.groups)
            times = np.count_nonzero(steps.leaving(rows.status > 0)) + len(steps.segments.first)
            size = 8 * count * (20 * int(times) + 4 * count)
            check_memory(size, f"Gray's test of {count:,} groups", "Use fewer groups in by=.")
            results = [gray_test(rows, steps, self._data.group, c + 1) for c in range(len(causes))]
        table = pd.DataFrame(results, pd.Index(causes, name="cause"), GrayTest._fields)
        if len(doubtful := table.index[table["doubtful"].astype(bool)]):
            warn(
                f"Gray's test within centers is unreliable for {_name_all(doubtful)}. In many "
                "centers a group runs out of patients, and its competing events then stop "
                "counting. Leave center out, or test the groups with jaxpsh.fit(..., "
                "model='highly_stratified', penalty=None).wald_tests(), which suits small centers."
            )
        if len(lacking := table.index[table["df"] == 0]):
            warn(
                f"Gray's test is NaN for {_name_all(lacking)}: too few such events come while "
                "two groups are at risk"
                + (" in one center. Leave center out." if rows.centers else ".")
            )
        return table.drop(columns="doubtful").astype({"chi2": float, "df": int, "p": float})

    def plot(
        self,
        cause: StatusValue | None = None,
        ax: Axes | None = None,
        *,
        times: ArrayLike | None = None,
        level: float | None = 0.95,
    ) -> Axes:
        """Draw the curves with pointwise bands, Gray's p-value and the numbers at risk.

        Args:
            cause: By default all. With several groups and no `ax`, each cause then has a panel,
                and the first is returned; `.figure` holds them all.
            times: Where the ticks and the numbers at risk stand. The plot ends at the last.
            level: Of the bands, or None for no bands.
        """
        data, steps = self._data, self._steps
        chosen = list(range(len(self.causes)))
        if cause is not None and (chosen := text.positions([as_label(cause)], self.causes))[0] < 0:
            raise unknown("cause", cause, self.causes)
        if len(self.groups) > figure.MOST_CURVES:
            raise InputError(
                f"{len(self.groups):,} groups are too many for one plot; the most is "
                f"{figure.MOST_CURVES}. Merge groups, or draw the table that at() gives."
            )
        quantile = 0.0 if level is None else normal_quantile(level)
        ticks = None if times is None else np.unique(read_time_points(times, data.in_days))
        start, end = self._span()
        if ticks is not None:
            start, end = min(start, ticks[0]), ticks[-1] if ticks[-1] > start else end
        panels = figure.panels(ax, len(chosen), len(self.groups))
        ticks = figure.round_times(start, end) if ticks is None else ticks
        at_risk = self._count_at_risk(snap_times(ticks, steps.distinct[1:]))
        groups, top = [str(group) for group in self.groups], 0.0
        for panel in dict.fromkeys(panels):
            shown = [c for c, own in zip(chosen, panels, strict=True) if own is panel]
            names = [name_cause(self.causes[c]) for c in shown]
            lines = [[self._line(c, g, end, quantile) for g in range(len(groups))] for c in shown]
            top = max(top, *(line.upper.max() for row in lines for line in row))
            figure.draw_curves(panel, lines, names, groups, data.by, level is not None)
            figure.draw_at_risk(panel, ticks, at_risk, groups)
            if len(groups) > 1:
                p_values = self._tests["p"].to_numpy()[shown]
                figure.note_tests(panel, names, p_values, bool(data.rows.centers))
            figure.label_time(panel, data.time_name, start, end)
        panels[0].set_ylim(0, min(1.01, 1.3 * top) or 1)
        return panels[0]

    def __repr__(self) -> str:
        data, rows = self._data, self._data.rows
        title = f"Cumulative incidence in {rows.counts.sum():,.0f} patients"
        title += f", by {data.by}" * bool(data.by) + ", weighted" * rows.is_weighted
        title += f" ({data.dropped:,} incomplete rows left out)" * bool(data.dropped)
        if len(self.groups) > _MOST_PRINTED:
            sizes = f"{len(self.groups):,} groups, for {_name_all(self.causes)}"
            return f"{title}\n{sizes}: see .at(times) and .tests"
        import pandas as pd

        width = len(self.causes) + 1
        cells = np.bincount(data.group * width + rows.status, rows.counts, len(self.groups) * width)
        cells = cells.reshape(-1, width).astype(int)
        names = ["patients", "censored", *map(name_cause, self.causes)]
        table = pd.DataFrame(np.c_[cells.sum(axis=1), cells], self.groups, names)
        parts = [f"{title}\n{table.to_string()}"]
        if len(self.groups) > 1 and not self._test_is_quick():
            parts.append("Gray's test takes a while for so many patients: see .tests")
        elif len(self.groups) > 1:
            within = f", within {len(np.unique(rows.center)):,} centers" * bool(rows.centers)
            formats = {"chi2": "{:.2f}".format, "p": "{:.3g}".format}
            tests = self._tests.set_axis(names[2:]).to_string(formatters=formats)
            parts.append(f"Gray's test{within}\n{tests}")
        return "\n\n".join(parts)

    def _test_is_quick(self) -> bool:
        """Whether printing can show Gray's test without making the user wait."""
        rows, count = self._data.rows, len(self.groups)
        cells = min(len(rows.time), len(self._steps.time) * max(len(rows.centers), 1)) * count
        work = cells * len(self.causes) * (1 + rows.is_weighted * count / 8)
        return work <= _QUICK_TEST or "_tests" in vars(self)

    def _span(self) -> tuple[float, float]:
        rows = self._data.rows
        return max(float(rows.entry.min()), 0.0), float(rows.time.max())

    def _count_at_risk(self, times: np.ndarray) -> np.ndarray:
        """(groups, T) the patients with entry < t ≤ X."""
        before = self._steps.at(np.nextafter(times, -np.inf))
        return np.rint(self._staying[before]).astype(int)

    def _values(self, cause: np.ndarray | int, step: np.ndarray, quantile: float) -> np.ndarray:
        """(4, len(step)) the estimate, its standard error and the ends of its interval."""
        estimate, se = self._estimate[cause, step], self._se[cause, step]
        inner = (estimate > 0) & (estimate < 1 - 1e-12)
        safe = np.where(inner, estimate, 0.5)
        power = np.exp(np.minimum(quantile * se / (-safe * np.log(safe)), 700))
        reach = ratio(quantile**2, quantile**2 + self._known[step])
        lower = np.where(inner, safe**power, estimate * (1 - reach))
        upper = np.where(inner, safe ** (1 / power), np.maximum(estimate, reach))
        return np.array([estimate, se, lower, upper])

    def _line(self, cause: int, group: int, end: float, quantile: float) -> figure.ObservedCurve:
        """A curve from the group's first entry to `end` or its last follow-up, at its jumps."""
        segments, time = self._steps.segments, self._steps.time
        first, last = segments.first[group], segments.last[group]
        first += self._staying[first] == 0
        end = max(min(end, time[last]), time[first], 0)
        jumps = first + 1 + np.flatnonzero(np.diff(self._estimate[cause, first : last + 1]))
        jumps = jumps[time[jumps] <= end]
        if len(jumps) > _MOST_DRAWN:
            grid = np.linspace(time[jumps[0]], time[jumps[-1]], _MOST_DRAWN)
            jumps = np.unique(jumps[np.searchsorted(time[jumps], grid, side="right") - 1])
        steps = np.r_[first, jumps]
        estimate, _, lower, upper = self._values(cause, np.r_[steps, steps[-1]], quantile)
        upper[estimate == 0] = 0  # a band starts at the first event
        return figure.ObservedCurve(np.r_[np.maximum(time[steps], 0), end], estimate, lower, upper)


def _name_all(causes: Iterable[StatusValue]) -> str:
    return " and ".join(map(name_cause, causes))
