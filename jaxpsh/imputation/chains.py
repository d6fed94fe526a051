"""Imputation that is compatible with the model to be fitted (Bartlett and others 2015).

The m chains advance together. Each sweep draws the outcome's model, and then for each incomplete
column it draws the column's regression on the others, proposes candidates for each missing value,
and keeps one by the likelihood of the row's outcome. η is found through the formula, so splines and
interactions are as the fit will see them.
"""

from dataclasses import replace
from itertools import compress, pairwise

import jax
import numpy as np

from jaxpsh.errors import ConvergenceWarning, InputError, collecting, listing, warn
from jaxpsh.estimation.plan import Plan
from jaxpsh.imputation.covariates import ColumnModel, Levels, Margin, Numbers
from jaxpsh.imputation.outcome import OutcomeModel, choose
from jaxpsh.imputation.regression import Predictors
from jaxpsh.inputs import Cohort, check_memory
from jaxpsh.inputs.formulas import encode, needed_columns, width
from jaxpsh.inputs.imputations import Imputations, Origin, outcome_of
from jaxpsh.inputs.incomplete import Incomplete, copy_rows, encoding_of
from jaxpsh.inputs.tables import Covariates
from jaxpsh.runtime.padding import pad
from jaxpsh.runtime.progress import track

FEWEST_SWEEPS, MOST_SWEEPS = 10, 60
_ROWS_AT_ONCE = 256  # whose candidates then stay in the cache


def draw_tables(
    incomplete: Incomplete, plan: Plan, m: int, seed: int, sweeps: int | None = None
) -> Imputations:
    """The user's table, completed m times."""
    cohort, table = incomplete.cohort, incomplete.table
    sources, means = {}, {}
    if incomplete.variables:
        chains = Chains(incomplete, cohort, cohort.index[:0], plan, m, seed)
        means = chains.run(sweeps)
        for name, _, missing, _ in incomplete.variables:
            sources[name] = np.tile(np.arange(len(missing)), (m, 1))
            sources[name][:, missing] = cohort.index[chains.donors(name)]
    tables = [copy_rows(table.original, {k: v[i] for k, v in sources.items()}) for i in range(m)]
    filled = {variable.name: variable.missing for variable in incomplete.variables}
    template = copy_rows(table.original, {name: table.sources[name] for name in filled})
    origin = Origin(template, cohort.schema, outcome_of(cohort.schema, plan.hazard), means)
    return Imputations.drawn(tables, table.original, filled, origin)


def impute_rows(
    incomplete: Incomplete, training: Cohort, new: Cohort, plan: Plan, m: int, seed: int
) -> tuple[list[Cohort], list[np.ndarray]]:
    """m completed copies of some `training` rows, and m designs of some `new` rows.

    Both are taken from `incomplete.cohort`. The new rows are filled from the covariates'
    regressions alone: they inform no parameter, and their outcomes are never read.
    """
    chains, n = Chains(incomplete, training, new.index, plan, m, seed), len(training.time)
    chains.run()
    designs = [chains.design(chain) for chain in range(m)]
    return [replace(training, X=X[:n]) for X in designs], [X[n:] for X in designs]


class Chains:
    """The state of m chains over a cohort's n rows, followed by `extra` rows with no outcome."""

    def __init__(
        self,
        incomplete: Incomplete,
        cohort: Cohort,
        extra: np.ndarray,
        plan: Plan,
        m: int,
        seed: int,
    ) -> None:
        self.encoding, self.progress = encoding_of(cohort.schema), plan.options.progress
        self.n, self.rng, d = len(cohort.time), np.random.default_rng(seed), cohort.X.shape[1]
        rows = np.r_[cohort.index, extra]
        check_memory(
            24 * m * len(rows) * d + 32 * m * d * d,
            f"{m} imputations of {len(rows):,} rows and {d:,} columns",
            "Use a smaller m, or fewer columns.",
        )
        lacking = [variable for variable in incomplete.variables if variable.missing[rows].any()]
        self.reads = {variable.name: self._blocks_reading(variable.name) for variable in lacking}
        _check_model(cohort, plan, {name: columns for name, (_, columns) in self.reads.items()})
        self.outcomes = [OutcomeModel(each, plan, m, self.rng) for each in _by_cause(cohort, plan)]

        every = (*incomplete.variables, *incomplete.complete)
        weight = pad(self.outcomes[0].weight, len(rows))
        margins = {variable.name: Margin(variable, rows, weight) for variable in every}
        columns = {name: margin.as_predictors[:, margin.code] for name, margin in margins.items()}
        own = [columns.pop(variable.name) for variable in lacking]
        predictors = Predictors(
            np.vstack([np.ones(len(rows)), *columns.values()]),
            np.tile(np.vstack([np.empty((0, len(rows))), *own]), (m, 1, 1)),
            _centers(incomplete.cohort, cohort, extra),
            weight,
        )
        spans = pairwise(np.cumsum([0, *map(len, own)]).tolist())
        self.models: dict[str, ColumnModel] = {
            name: (Levels if is_factor else Numbers)(
                margins[name], predictors, slice(*span), self.rng
            )
            for (name, _, _, is_factor), span in zip(lacking, spans, strict=True)
        }
        self.given = {variable.name: variable.values[rows] for variable in every}
        self.values = {name: np.broadcast_to(x, (m, len(x))) for name, x in self.given.items()}
        for name, model in self.models.items():
            self.values[name], missing = self.values[name].copy(), model.margin.missing
            self.values[name][:, missing] = model.margin.values[model.code[:, missing]]

        # The chains' designs, standardized and padded as the outcome's model takes them.
        X, first = np.asarray(cohort.X), self.outcomes[0]
        self.mean, self.scale = (
            X.mean(axis=0),
            np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf),
        )
        self.Z = np.zeros((m, first.mode.shape[1], first.offset.shape[1]))
        self.Z[:, :d, : self.n] = ((X - self.mean) / self.scale).T
        for name, model in self.models.items():
            missing = model.margin.missing[model.margin.missing < self.n]
            present = self._columns(name, missing, self.values[name][None, :, missing])
            self._store(name, missing, present[0])

    def run(self, sweeps: int | None = None) -> dict[str, np.ndarray]:
        """Make `sweeps`, or enough to settle the chains. Return each column's (sweeps, m) means."""
        history: dict[str, list[np.ndarray]] = {name: [] for name in self.models}
        least, most, done = sweeps or FEWEST_SWEEPS, sweeps or MOST_SWEEPS, 0
        while done < most:
            for done in track(range(done + 1, done + least + 1), "imputation", self.progress):  # noqa: B020
                self.sweep(first=done == 1)
                for name, found in history.items():
                    found.append(self._monitored(name))
            if not (moving := [name for name in history if not settled(np.array(history[name]))]):
                break
        else:
            warn(
                f"The imputations of {listing(moving)} have not settled after {done} sweeps, as "
                "when most values are missing or two columns nearly repeat each other. Look at "
                "impute(...).plot(), and pass a larger sweeps= or leave a column out.",
                ConvergenceWarning,
            )
        return {name: np.array(found)[:, 0] for name, found in history.items()}

    def sweep(self, first: bool) -> None:
        """Draw every parameter and every missing value once."""
        Z = jax.device_put(self.Z)
        for outcome in self.outcomes:
            outcome.draw(Z)
        for name, model in self.models.items():
            # The starting values are random, so the first regression does better without them.
            model.draw_parameters(model.observed_weight if first else model.weight)
            missing = model.margin.missing
            for start in range(0, len(missing), _ROWS_AT_ONCE):
                self._draw_values(name, missing[start : start + _ROWS_AT_ONCE])
            model.publish()

    def _draw_values(self, name: str, rows: np.ndarray) -> None:
        """Propose candidates for some of a column's missing rows, and keep one in each chain."""
        model, columns = self.models[name], self.reads[name][1]
        codes, prior = model.propose(rows)
        fitted = rows[rows < self.n]  # which come first
        candidates = self._columns(name, fitted, model.margin.values[codes[..., : len(fitted)]])
        moves = candidates - self.Z[:, columns[:, None], fitted].mT
        change = np.einsum("kmrj,cmj->ckmr", moves, [o.coef[:, columns] for o in self.outcomes])
        event = np.array([outcome.event[fitted] for outcome in self.outcomes], float)
        expected = np.array([outcome.expected[:, fitted] for outcome in self.outcomes])

        # Padding gives the rows without an outcome a likelihood of 1.
        parts = change, event, expected, prior, self.rng.random(codes.shape[1:])
        chosen = np.asarray(choose(*(pad(part, _ROWS_AT_ONCE) for part in parts)))[:, : len(rows)]
        model.accept(rows, chosen)
        self.values[name][:, rows] = model.margin.values[model.code[:, rows]]
        kept = chosen[:, : len(fitted)], np.arange(len(chosen))[:, None], np.arange(len(fitted))
        self._store(name, fitted, candidates[kept])
        for outcome, moved in zip(self.outcomes, change, strict=True):
            outcome.expected[:, fitted] *= np.exp(np.minimum(moved[kept], 300))

    def _blocks_reading(self, name: str) -> tuple[list[object], np.ndarray]:
        """The formula's blocks that read a variable, and their design columns."""
        blocks = self.encoding["blocks"]
        reads = [name in needed_columns({"blocks": [block]}) for block in blocks]
        columns = np.flatnonzero(np.repeat(reads, [width(block) for block in blocks]))
        return list(compress(blocks, reads)), columns

    def _columns(self, name: str, rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """(K, m, rows, columns) the standardized columns that (K, m, rows) values would give."""
        blocks, columns = self.reads[name]
        others = (other for other in needed_columns({"blocks": blocks}) if other != name)
        values = {other: self.values[other][:, rows] for other in others} | {name: candidates}
        X = self._encode(blocks, values).reshape(*candidates.shape, len(columns))
        return (X - self.mean[columns]) / self.scale[columns]

    def _encode(self, blocks: list[object], values: dict[str, np.ndarray]) -> np.ndarray:
        table = np.stack(np.broadcast_arrays(*values.values())).reshape(len(values), -1).T
        with collecting():  # the fit gives any warning about the formula, once
            X = encode({**self.encoding, "blocks": blocks}, Covariates(table, list(values), {}))
        return np.asarray(X)

    def _store(self, name: str, rows: np.ndarray, values: np.ndarray) -> None:
        self.Z[:, self.reads[name][1][:, None], rows] = values.mT

    def _monitored(self, name: str) -> np.ndarray:
        """(2, m) the mean of a column's imputed values, and its first coefficient."""
        imputed = self.values[name][:, self.models[name].margin.missing]
        return np.array([imputed.mean(axis=1), self.outcomes[0].mode[:, self.reads[name][1][0]]])

    def design(self, chain: int) -> np.ndarray:
        """One chain's design of all the rows."""
        return self._encode(self.encoding["blocks"], {k: v[chain] for k, v in self.values.items()})

    def donors(self, name: str) -> np.ndarray:
        """(m, missing) for each imputed value, a row in which that value was observed."""
        model = self.models[name]
        observed = np.flatnonzero(model.observed_weight)
        donor = np.zeros(len(model.margin.values), int)
        donor[model.margin.code[observed]] = observed
        return donor[model.code[:, model.margin.missing]]


def settled(history: np.ndarray) -> bool:
    """Whether (sweeps, statistics, m) values have stopped drifting, and forgotten their start."""
    if (sweeps := len(history)) < 4:
        return False
    late = history[sweeps // 2 :]
    variance, m = late.var(axis=(0, 2)) + 1e-24, history.shape[2]
    # The correlation of successive sweeps, as a power, is what is left of the starting values.
    memory = 1 - np.mean(np.diff(late, axis=0) ** 2, axis=(0, 2)) / (2 * variance)
    moves = late[-1] - late[0]
    drift = np.abs(moves.mean(axis=1)) / np.sqrt(variance)
    constant = np.ptp(late, axis=(0, 2)) < 1e-9
    return bool(np.all(constant | (memory.clip(0) ** sweeps < 0.2) & (drift < 0.5 + 4 / m**0.5)))


def _by_cause(cohort: Cohort, plan: Plan) -> list[Cohort]:
    """The rows, once for each hazard that is modelled."""
    if plan.hazard != "cause_specific":
        return [cohort]
    outcome, failed = np.asarray(cohort.outcome), cohort.status != 0
    statuses = (np.where(outcome == cause, 1, 2 * failed) for cause in np.unique(outcome[failed]))
    return [replace(cohort, status=status) for status in statuses]


def _centers(whole: Cohort, cohort: Cohort, extra: np.ndarray) -> np.ndarray:
    """Each row's center as the data gave it, whatever labels a resample has."""
    rows = whole.index.searchsorted(np.concatenate([cohort.index, extra]))
    return np.zeros(len(rows), int) if whole.center is None else whole.center[rows]


def _check_model(cohort: Cohort, plan: Plan, columns: dict[str, np.ndarray]) -> None:
    timed = () if plan.time_effects is None else plan.time_effects.columns
    if names := [name for name, own in columns.items() if np.isin(own, timed).any()]:
        raise InputError(
            f"{listing(names)} has missing values and a time effect. Values are imputed under "
            "proportional hazards, which would hide that effect. Drop it from time_effects=, or "
            "pass another tool's tables as jaxpsh.Imputations."
        )
    if plan.options.distributed:
        raise InputError("Values cannot be imputed with Options(distributed=True). Drop it.")
    if (d := cohort.X.shape[1]) > (events := np.count_nonzero(cohort.status == 1)):
        warn(
            f"The imputation's model has {d:,} columns for {events:,} events, so it is shrunk "
            f"heavily, and the effects of {listing(columns)} will be too near zero. Use fewer "
            "columns if you can."
        )
