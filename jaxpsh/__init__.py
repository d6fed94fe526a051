"""Penalized Fine-Gray regression for multi-center competing risks data."""

import importlib

from jaxpsh import core, datasets, metrics, penalties, simulate, tuning
from jaxpsh.causes import cause_specific
from jaxpsh.criteria import AIC, BIC, CV
from jaxpsh.errors import ConvergenceWarning, DataWarning, InputError
from jaxpsh.fitting import fit
from jaxpsh.imputing import impute
from jaxpsh.inputs.imputations import Imputations
from jaxpsh.kdgfi import kdgfi
from jaxpsh.loading import load
from jaxpsh.nonparametric.curves import cumulative_incidence
from jaxpsh.options import Cox, Grid, KaplanMeier, Options
from jaxpsh.results.fit import Fit
from jaxpsh.runtime.cache import enable_cache
from jaxpsh.validation import validate

__version__ = "0.3.0"

__all__ = [
    "AIC",
    "BIC",
    "CV",
    "ConvergenceWarning",
    "Cox",
    "DataWarning",
    "Fit",
    "Grid",
    "Imputations",
    "InputError",
    "KaplanMeier",
    "Options",
    "cause_specific",
    "core",
    "cumulative_incidence",
    "datasets",
    "enable_cache",
    "fit",
    "impute",
    "kdgfi",
    "load",
    "metrics",
    "penalties",
    "simulate",
    "tuning",
    "validate",
]


def __getattr__(name: str) -> object:
    # scikit-learn is an extra, and slow to import.
    if name == "sklearn":
        return importlib.import_module("jaxpsh.sklearn")
    raise AttributeError(f"module 'jaxpsh' has no attribute {name!r}")
