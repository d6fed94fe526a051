"""Penalized Fine-Gray regression for multi-center competing risks data."""

from jaxpsh.errors import ConvergenceWarning, DataWarning, InputError

__version__ = "0.1.0"

__all__ = ["ConvergenceWarning", "DataWarning", "InputError"]
