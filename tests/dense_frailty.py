"""The frailty model from its definition, with a column for each center and numerical slopes."""

from types import SimpleNamespace

import numpy as np

from tests.dense import Dense, codes, newton


class _Joint(Dense):
    def information(self, beta):
        """As `Dense`'s, without its loop over events, which is slow with a column per center."""
        terms, w = self.R * self._hazards(beta) * self.weights, self.weights[self.events]
        share = terms / terms.sum(axis=1)[:, None]
        # einsum keeps BLAS's threads out, which are slow on a busy machine.
        means = np.einsum("ij,jk->ik", share, self.Z)
        second = np.einsum("jk,jl->kl", self.Z * (w @ share)[:, None], self.Z)
        return second - np.einsum("ik,il->kl", means * w[:, None], means)


class DenseFrailty:
    """τ is (β, v). The keywords are those of `Dense`."""

    def __init__(self, X, time, status, center, **keywords):
        Z = np.eye(len(set(center)))[codes(center)]
        self.d, self.K = X.shape[1], Z.shape[1]
        self.joint = _Joint(np.hstack([X, Z]), time, status, **keywords)
        self.pooled = Dense(X, time, status, **keywords)

    def at(self, theta, columns=None, pull=None):
        """Maximize h − pullᵀβ over v and `columns`: a penalty replaced by its tangent."""
        d, K, joint = self.d, self.K, self.joint
        free = np.r_[np.arange(d) if columns is None else columns, d + np.arange(K)].astype(int)
        tilt = np.r_[np.zeros(d) if pull is None else pull, np.zeros(K)]
        precision, widen = np.r_[np.zeros(d), np.ones(K) / theta], np.eye(d + K)[:, free]

        def h(tau):
            prior = K / 2 * np.log(2 * np.pi * theta) + precision @ tau**2 / 2
            return joint.log_likelihood(tau) - prior

        def J(x):
            return (joint.information(widen @ x) + np.diag(precision))[np.ix_(free, free)]

        def score(x):
            return (joint.score(widen @ x) - precision * (widen @ x) - tilt)[free]

        x = newton(lambda x: h(widen @ x) - tilt[free] @ x, score, J, len(free))
        tau, matrix = widen @ x, J(x)
        return SimpleNamespace(
            tau=tau,
            cov=np.linalg.inv(matrix),
            profile=h(tau) - tilt @ tau - np.linalg.slogdet(matrix / 2 / np.pi)[1] / 2,
            for_v=h(tau) - np.linalg.slogdet(matrix[-K:, -K:] / 2 / np.pi)[1] / 2,
        )

    def variance(self, near, columns=None, pull=None):
        """The maximum of the adjusted profile, which must lie within 0.01% of `near`."""

        def rise(theta):
            up, down = (self.at(theta * f, columns, pull).profile for f in (1.0001, 0.9999))
            return up - down

        low, high = rise(0.9999 * near), rise(1.0001 * near)
        assert low > 0 > high
        return near * (0.9999 + 0.0002 * low / (low - high))

    def given(self, effect):
        """The pooled model with the score that β has at these v, for `dense.violation`."""
        score = lambda coef: self.joint.score(np.r_[coef, effect])[: self.d]  # noqa: E731
        return SimpleNamespace(**vars(self.pooled), score=score)
