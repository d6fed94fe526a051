"""What is simulated, and how it is fitted: the paper's designs, then a few of our own."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

import jaxpsh
from jaxpsh import simulate

METHODS = ("MPLE", "LASSO", "ALASSO", "SCAD", "MCP", "Oracle")
TABLES = ("1", "2", "3", "4", "D")
MIXED = (2, 3, 4, 5)
# Appendix D names the columns that censoring depends on, but not how strongly.
SCENARIOS = {"a": ("z1", "z4"), "b": ("z5", "z8"), "c": ("z1", "z3")}
CENSORING_EFFECT = 0.5


@dataclass(frozen=True, eq=False)
class Design:
    """A generator and a model. `table` is one of `TABLES`, "coverage" or "departures"."""

    table: str
    model: str
    setting: str
    generator: Callable[..., simulate.Sample]
    variant: str = ""
    arguments: dict = field(default_factory=dict)  # for `fit`; empty in the paper's tables

    @property
    def name(self):
        return f"{self.model} {self.setting} {self.variant}".strip()

    def sample(self, replicate):
        # Models of one setting see the same data. Settings do not share seeds, so that the
        # Monte Carlo errors of different settings are independent.
        return self.generator(seed=zlib.crc32(self.setting.encode()) << 32 | replicate)


def _three(table, model, rows):
    return Design(table, model, f"K=3 n={rows}", partial(simulate.three_centers, rows))


def _stable(table, model, centers, size, alpha):
    marginal = model == "marginal"
    generator = partial(simulate.positive_stable, centers, size, alpha=alpha, marginal=marginal)
    setting = f"K={centers} nk={'2-5' if size == MIXED else size} α={alpha}"
    return Design(table, model, setting, generator)


def _dependent(design, scenario):
    effects = dict.fromkeys(SCENARIOS[scenario], CENSORING_EFFECT)
    generator = partial(design.generator, censoring_effects=effects)
    return replace(design, setting=f"{design.setting} ({scenario})", generator=generator)


def _paper():
    for model, rows in product(("stratified", "frailty"), (200, 400)):
        yield _three("1", model, rows)
    small = list(product((2, MIXED), (100, 200)))
    for table, model, alphas in (
        ("2", "highly_stratified", (0.4, 0.7)),
        ("2", "frailty", (0.7,)),
        ("3", "marginal", (0.4, 0.7)),
    ):
        for (size, centers), alpha in product(small, alphas):
            yield _stable(table, model, centers, size, alpha)
    models = ("stratified", "highly_stratified", "marginal")
    for model, size, alpha in product(models, (25, 50), (0.4, 0.7)):
        yield _stable("4", model, 50, size, alpha)
    for base in (
        _three("D", "stratified", 200),
        _stable("D", "highly_stratified", 100, MIXED, 0.7),
        _stable("D", "marginal", 100, MIXED, 0.7),
    ):
        yield from (_dependent(base, scenario) for scenario in SCENARIOS)
        yield base  # scenario (d) repeats a design of Tables 1 to 3, and shares its replicates


def log_normal(centers, size, variance, *, seed):
    """Section 3.2's design with the frailty that the frailty model assumes, and U(0, 1.45)."""
    data = simulate.positive_stable(centers, size, seed=seed)
    rng, rows = np.random.default_rng([seed, 1]), len(data.time)
    eta = data.X @ data.coef
    effect = rng.normal(0, np.sqrt(variance), centers)[data.center]
    share = rng.exponential(np.exp(-eta - effect))
    fails, time = share < 1, rng.exponential(np.exp(eta))
    time[fails] = -np.log1p(-share[fails])
    followed = rng.uniform(0, 1.45, rows)
    status = np.where(time <= followed, np.where(fails, 1, 2), 0)
    return replace(data, time=np.minimum(time, followed), status=status)


def _coverage():
    yield Design("coverage", "pooled", "independent n=400", partial(simulate.independent, 400))
    yield Design(
        "coverage", "frailty", "log-normal K=100 nk=2-5", partial(log_normal, 100, MIXED, 0.5)
    )
    alike = partial(simulate.positive_stable, 200, 5, marginal=True, within_correlation=0.8)
    for model in ("pooled", "marginal"):
        yield Design("coverage", model, "correlated K=200 nk=5 α=0.7", alike)


def _departures():
    """The printed forms, on the same data as the library's defaults."""
    three = _three("departures", "stratified", 200)
    yield replace(three, variant="trace", arguments={"criterion": jaxpsh.BIC(df="trace")})
    yield replace(
        _stable("departures", "marginal", 50, 25, 0.7),
        variant="scaled by K",
        arguments={"penalty_scale": "centers"},
    )
    censored = partial(three.generator, censoring_rate=0.28)
    yield replace(three, variant="28% censored", generator=censored)


DESIGNS = (*_paper(), *_coverage(), *_departures())
BY_NAME = {design.name: design for design in reversed(DESIGNS)}
