"""Repeated splits: draw them, fit on one part, measure on the other, and report."""

from jaxpsh.validation.result import Validation
from jaxpsh.validation.running import validate

__all__ = ["Validation", "validate"]
