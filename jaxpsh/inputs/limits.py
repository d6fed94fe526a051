"""Whether a design fits in memory, and whether the centers suit a model."""

import contextlib
import functools
import os
from pathlib import Path

import numpy as np

from jaxpsh.errors import InputError, warn
from jaxpsh.inputs.cohort import Cohort

LIMIT_VARIABLE = "JAXPSH_MAX_DESIGN_GB"
# A censoring curve from fewer rows is too coarse; a sandwich from fewer centers is too small.
SMALL_CENTER = 10
FEW_CENTERS = 20


@functools.cache
def _memory() -> int:
    """Bytes on this machine, or in this container if that is less; 16 GB if neither says."""
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min((size for size in sizes if size > 0), default=16 * 10**9)


def design_limit() -> float:
    """The most bytes a design may take: a quarter of memory, since a fit makes working copies."""
    setting = os.environ.get(LIMIT_VARIABLE)
    if not setting:
        return _memory() / 4
    with contextlib.suppress(ValueError):
        if float(setting) > 0:
            return float(setting) * 1e9
    raise InputError(f"{LIMIT_VARIABLE} must be a positive number of gigabytes, not {setting!r}.")


def check_size(rows: int, columns: int) -> None:
    """Refuse a float64 matrix that is over the limit, before it is allocated."""
    size, limit = 8 * int(rows) * int(columns), design_limit()
    if size > limit:
        raise InputError(
            f"A design of {rows:,} rows and {columns:,} columns needs {size / 1e9:,.2f} GB of "
            f"memory, and the limit is {limit / 1e9:,.2f} GB. Use fewer columns, levels or "
            f"interactions, or raise the limit with the environment variable {LIMIT_VARIABLE}."
        )


def check_centers(cohort: Cohort, model: str) -> None:
    """Refuse a model that the centers cannot support, and warn of one that they suit badly."""
    if model == "pooled":
        return
    if cohort.center is None:
        raise InputError(f"model={model!r} needs a center. Pass center=, or use model='pooled'.")
    sizes = np.bincount(cohort.center, cohort.counts)
    sizes = sizes[sizes > 0]
    if len(sizes) == 1 and model != "stratified":
        raise InputError(
            f"model={model!r} needs several centers, but every row is in one center. "
            "Use model='pooled'."
        )
    if sizes.max() == 1 and model in ("stratified", "highly_stratified"):
        raise InputError(
            f"model={model!r} compares rows within a center, but each center has one row. "
            "Check center=, or use model='pooled'."
        )
    # By rows, so that a registry's tail of tiny centers does not outvote the large ones.
    share = sizes[sizes < SMALL_CENTER].sum() / sizes.sum()
    small, few = share > 0.5, len(sizes) < FEW_CENTERS
    if model == "stratified" and small:
        warn(
            f"{share:.0%} of the rows are in centers of fewer than {SMALL_CENTER} rows, too small "
            "for model='stratified', which estimates censoring in each. Use "
            "model='highly_stratified'" + (" or, with so few centers, 'pooled'." if few else ".")
        )
    if model in ("marginal", "highly_stratified") and few:
        warn(
            f"{len(sizes)} centers are too few for model={model!r}: its standard errors treat "
            f"each center as one observation, and are too small with fewer than {FEW_CENTERS}. "
            "Use model='stratified'" + (" or, with centers so small, 'pooled'." if small else ".")
        )
