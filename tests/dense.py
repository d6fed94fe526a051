"""The method written from its definitions, with events × rows arrays: the judge of the solver.

It shares no code with the library. Index i runs over events, and j over rows.
"""

import numpy as np

MODELS = ["pooled", "stratified", "highly_stratified", "marginal"]


def codes(*labels):
    """Number the distinct combinations of labels from 0, in sorted order."""
    columns = [np.unique(np.asarray(column), return_inverse=True)[1] for column in labels]
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1]


def newton(value, score, information, size):
    """The maximum of a concave function, to rounding error. Raises if there is none."""
    beta = np.zeros(size)
    for _ in range(100):
        step = np.linalg.solve(information(beta), score(beta))
        if np.all(np.abs(step) < 1e-10 * (1 + np.abs(beta))):
            return beta + step
        start = value(beta)
        while not value(beta + step) >= start - 1e-11 * (1 + abs(start)):
            step /= 2
        beta = beta + step
    raise ArithmeticError("Newton's method did not converge: is an estimate infinite?")


class Dense:
    """A Fine-Gray model. Status 0 is censored, 1 is of interest, and any other competes.

    `weights` are case weights, used as given; a row of weight 0 is dropped. `entry` 0 means at
    risk from the start. `censoring_by` splits the sets of rows in which G and H are estimated, and
    `censoring_covariates` replaces Kaplan-Meier by a Cox model stratified by those sets.
    `time_effects` is a list of (column, function of time), whose coefficients come last.
    """

    def __init__(
        self,
        X,
        time,
        status,
        center=None,
        model="pooled",
        weights=None,
        entry=None,
        censoring_by=None,
        censoring_covariates=None,
        time_effects=None,
    ):
        assert model in MODELS
        assert center is not None or model == "pooled"
        self.model = model
        self.kept = np.ones(len(time), bool) if weights is None else np.asarray(weights) != 0

        def rows(values, default=0):
            values = np.full(len(self.kept), default) if values is None else np.asarray(values)
            return values[self.kept]

        self.X, self.time = rows(X).astype(float), rows(time).astype(float)
        self.status, self.weights = rows(status), rows(weights, 1).astype(float)
        self.entry = np.where(rows(entry) == 0, -np.inf, rows(entry))
        self.center = codes(rows(center))
        self.stratum = self.center * (model in ["stratified", "highly_stratified"])
        self.set = codes(self.center * (model == "stratified"), rows(censoring_by))
        self.events = np.flatnonzero(self.status == 1)
        self.t = self.time[self.events]

        # Row j's covariates at event i are Z[j] * F[i].
        effects = list(time_effects or [])
        self.Z = np.column_stack([self.X, *(self.X[:, column] for column, _ in effects)])
        self.F = np.column_stack(
            [np.ones_like(self.X[self.events]), *(f(self.t) for _, f in effects)]
        )

        t = self.t[:, None]
        together = self.stratum[self.events, None] == self.stratum
        self._followed = together & (self.entry < t) & (t <= self.time)
        self._i, self._j = np.nonzero(together & (self.time < t) & ~np.isin(self.status, [0, 1]))

        # Each censored row's risk set, and each late entrant's, within its own set of rows.
        self._censored = np.flatnonzero(self.status == 0)
        u = self.time[self._censored, None]
        same = self.set[self._censored, None] == self.set
        self._could_leave = same & (self.entry < u) & (u <= self.time)
        self._left = same & (self.time == u) & (self.status == 0)
        self._late = np.flatnonzero(self.entry > -np.inf)
        e = self.entry[self._late, None]
        same = self.set[self._late, None] == self.set
        self._present = same & (self.entry <= e) & (e < self.time)
        self._entered = same & (self.entry == e)

        self._cox = None
        if censoring_covariates is not None and len(self._censored):
            # Censoring is the only event of this model, so it is Cox's.
            V = rows(censoring_covariates).reshape(len(self.time), -1)
            outcome = self.time, (self.status == 0) * 1, self.set
            self._cox = Dense(V, *outcome, "highly_stratified", self.weights, rows(entry))
            self.censoring_coef = self._cox.fit()
            self._cox_information = self._cox.information(self.censoring_coef)
        else:
            self._km = self._product(self._censored, self.time, self._left, self._could_leave)
        self.R = self._risk(self.weights)

    def _between(self, rows, at, jumps, right=False):
        """For each competing row j carried to an event i, a sum of `jumps`.

        The jumps belong to `rows` and happen at `at[rows]`. Those of j's set count, if they lie
        in [X_j, t_i), or in (X_j, t_i] with `right`.
        """
        order = np.argsort(at[rows])
        by_set = jumps[order, None] * (self.set[rows][order, None] == np.arange(self.set.max() + 1))
        total = np.vstack([np.zeros(by_set.shape[1]), np.cumsum(by_set, axis=0)])
        passed = np.searchsorted(at[rows][order], self.time, side="right" if right else "left")
        i, j = self.events[self._i], self._j
        return total[passed[i], self.set[j]] - total[passed[j], self.set[j]]

    def _product(self, rows, at, tied, among, w=None):
        """As `_between`, the product of the factors 1 − tied / among."""
        w = self.weights if w is None else w
        others = among & ~tied
        zero = ~others.any(axis=1)
        factors = np.where(zero, 1, others @ w / (among @ w))
        # Tied rows share one factor between them.
        logs = self._between(rows, at, np.log(factors) / tied.sum(axis=1))
        return np.exp(logs) * (self._between(rows, at, 1.0 * zero) == 0)

    def _risk(self, w):
        """R_j(t_i), for weights within a complex step of the given ones."""
        c = self._censored
        if self._cox is None:
            # The weights act on G through the right-continuous Nelson-Aalen estimate.
            change = w[c] / (self._could_leave @ w) - (w.real[c] / (self._could_leave @ w.real))
            carried = self._km * np.exp(-self._between(c, self.time, change, right=True))
        else:
            # One Newton step from the estimate has the estimate's exact derivative.
            score = self._cox._score(self._cox._hazards(self.censoring_coef), self._cox.R, w)
            gamma = self.censoring_coef + np.linalg.solve(self._cox_information, score)
            rho = np.exp((self._cox.X - self._cox.X.mean(axis=0)) @ gamma)
            breslow = w[c] / (self._could_leave @ (w * rho))
            carried = np.exp(-rho[self._j] * self._between(c, self.time, breslow))
        if len(self._late):
            # H(t−) / H(X_j−) is one over the factors between. Across a factor of 0, R is 0.
            H = self._product(self._late, self.entry, self._entered, self._present, w)
            carried = np.where(H == 0, 0, carried / np.where(H == 0, 1, H))
        R = self._followed.astype(w.dtype)
        R[self._i, self._j] = carried
        return R

    def _predictors(self, beta):
        """η_j(t_i), or −∞ outside the risk set; and its largest value at each event."""
        eta = np.where(self.R > 0, (self.F * np.asarray(beta, float)) @ self.Z.T, -np.inf)
        return eta, eta.max(axis=1)

    def _hazards(self, beta):
        eta, top = self._predictors(beta)
        return np.exp(eta - top[:, None])

    def _residuals(self, hazards, R, w):
        terms = R * hazards * w
        mean = terms @ self.Z / terms.sum(axis=1)[:, None]
        return w[self.events, None] * (self.Z[self.events] - mean) * self.F

    def _score(self, hazards, R, w):
        return self._residuals(hazards, R, w).sum(axis=0)

    def _log_denominators(self, beta):
        return self._predictors(beta)[1] + np.log((self.R * self._hazards(beta)) @ self.weights)

    def log_likelihood(self, beta):
        own = (self.Z[self.events] * self.F) @ np.asarray(beta, float)
        return self.weights[self.events] @ (own - self._log_denominators(beta))

    def score(self, beta):
        return self._score(self._hazards(beta), self.R, self.weights)

    def information(self, beta):
        total = np.zeros((self.Z.shape[1],) * 2)
        terms = self.R * self._hazards(beta) * self.weights
        for w, f, term in zip(self.weights[self.events], self.F, terms, strict=True):
            share = term / term.sum()
            centred = (self.Z - share @ self.Z) * f
            total += w * (centred.T * share) @ centred
        return total

    def fit(self):
        """The unpenalized estimate."""
        return newton(self.log_likelihood, self.score, self.information, self.Z.shape[1])

    def influence(self, beta):
        """The score's derivative by each row's weight, (rows, d). Dropped rows get 0."""
        hazards, result = self._hazards(beta), np.zeros((len(self.kept), self.Z.shape[1]))
        for row, step in zip(np.flatnonzero(self.kept), np.eye(len(self.time)), strict=True):
            w = self.weights + 1e-30j * step
            result[row] = self._score(hazards, self._risk(w), w).imag / 1e-30
        return result

    def covariance(self, beta, counts=False):
        """The unpenalized sandwich. With `counts`, a weight stands for that many rows."""
        phi = self.influence(beta)[self.kept]
        if self.model in ["highly_stratified", "marginal"]:
            phi = (np.unique(self.center)[:, None] == self.center) * self.weights @ phi
        else:
            phi = phi * (np.sqrt(self.weights) if counts else self.weights)[:, None]
        bread = np.linalg.inv(self.information(beta))
        return bread @ phi.T @ phi @ bread

    def baseline(self, beta):
        """The distinct event times, and Breslow's Λ₀ for covariates of 0, (strata, times)."""
        jumps = self.weights[self.events] * np.exp(-self._log_denominators(beta))
        own = np.unique(self.stratum)[:, None] == self.stratum[self.events]
        times = np.unique(self.t)
        return times, (own * jumps) @ (self.t[:, None] <= times)

    def schoenfeld(self, beta):
        """The distinct event times, and the weighted residuals summed at each, (times, d)."""
        times = np.unique(self.t)
        residuals = self._residuals(self._hazards(beta), self.R, self.weights)
        return times, (times[:, None] == self.t) @ residuals


SLOPES = {
    "lasso": lambda s, lam: lam,
    "scad": lambda s, lam: lam if s <= lam else max(3.7 * lam - s, 0) / (3.7 - 1),
    "mcp": lambda s, lam: max(lam - s / 2.7, 0),
    "ridge": lambda s, lam: lam * s,
    "elastic_net": lambda s, lam: lam * (1 + s) / 2,
}


def violation(dense, coef, lam, penalty, groups=None, factors=None, standardize=True, n=None):
    """How far `coef`, on the user's scale, is from stationary, on the standardized scale.

    `groups` has a label per column of X; each time effect is a group of its own. `factors`
    multiply λ: one per group, in order of first appearance, time effects last. `penalty` is a
    key of SLOPES, or a function p′(s, λ). `n` scales the penalty, and is by default Σ weights.
    """
    coef, w, fixed = np.asarray(coef, float), dense.weights, dense.X.shape[1]
    labels = list(range(fixed) if groups is None else groups)
    assert len(labels) == fixed
    members = [[j for j in range(fixed) if labels[j] == label] for label in dict.fromkeys(labels)]
    members += [[j] for j in range(fixed, dense.Z.shape[1])]
    slope = penalty if callable(penalty) else SLOPES[penalty]

    score = dense.score(coef) / (w.sum() if n is None else n)
    rms = np.sqrt(np.average(dense.F**2, axis=0, weights=w[dense.events]))
    scaled = (dense.Z - np.average(dense.Z, axis=0, weights=w)) * rms
    distances = []
    for g, factor in zip(members, [1] * len(members) if factors is None else factors, strict=True):
        root = np.eye(len(g))
        if standardize:
            root = np.linalg.cholesky((scaled[:, g].T * w) @ scaled[:, g] / w.sum())
        b, u = root.T @ coef[g], np.linalg.solve(root, score[g])
        size = np.linalg.norm(b)
        pull = slope(size, lam * factor * np.sqrt(len(g)))
        if size == 0:
            distances.append(np.maximum(np.linalg.norm(u) - pull, 0))
        else:
            distances.append(np.linalg.norm(u - pull * b / size))
    # Unlike the built-in max, this lets a NaN through to fail the test.
    return float(np.max(distances))
