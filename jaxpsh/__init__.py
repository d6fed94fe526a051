"""Penalized Fine-Gray regression for multi-center competing risks data."""

from jaxpsh import core, datasets, metrics, penalties, simulate, tuning
from jaxpsh.cache import enable_cache
from jaxpsh.errors import ConvergenceWarning, DataWarning, InputError
from jaxpsh.fitting import fit
from jaxpsh.kdgfi import kdgfi
from jaxpsh.options import Cox, Grid, KaplanMeier, Options
from jaxpsh.results.fit import Fit
from jaxpsh.results.storage import load
from jaxpsh.selection import AIC, BIC, CV
from jaxpsh.validation import validate

__version__ = "0.1.0"

__all__ = [
    "AIC",
    "BIC",
    "CV",
    "ConvergenceWarning",
    "Cox",
    "DataWarning",
    "Fit",
    "Grid",
    "InputError",
    "KaplanMeier",
    "Options",
    "core",
    "datasets",
    "enable_cache",
    "fit",
    "kdgfi",
    "load",
    "metrics",
    "penalties",
    "simulate",
    "tuning",
    "validate",
]
