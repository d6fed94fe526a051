"""From the user's arguments to a checked cohort."""

from typing import Any

import numpy as np

from jaxpsh.inputs.cohort import Cohort, Schema
from jaxpsh.inputs.outcome import read_entry, read_nonnegative, read_status
from jaxpsh.inputs.roles import choose_rows, find_role
from jaxpsh.inputs.tables import read_matrix


def read(
    X: Any,
    time: Any,
    status: Any,
    center: Any = None,
    *,
    formula: str | None = None,
    cause: Any = 1,
    censored: Any = 0,
    weights: Any = None,
    counts: Any = None,
    entry: Any = None,
    censoring_by: Any = None,
    censoring_covariates: Any = None,
    missing: str = "raise",
) -> Cohort:
    given = dict(
        time=time,
        status=status,
        center=center,
        weights=weights,
        counts=counts,
        entry=entry,
        censoring_by=censoring_by,
        censoring_covariates=censoring_covariates,
    )
    cov = read_matrix(X)
    n = len(cov.block)
    roles = {k: find_role(k, v, None, n) for k, v in given.items() if v is not None}
    rows, dropped, absent = choose_rows(roles, cov.suspects(), n, missing == "drop")
    cov = cov.take(rows)
    cov.check_finite()
    c = {k: r.columns[0].take(rows) for k, r in roles.items()}
    t = read_nonnegative(c["time"])
    w = {k: c[k].numbers() for k in ("weights", "counts") if k in c}
    s = read_status(c["status"], cause, censored, w.get("counts"))
    codes, centers = c["center"].labels() if "center" in c else (None, [])
    schema = Schema(
        tuple(cov.names),
        tuple(cov.names),
        tuple(centers),
        s.cause,
        s.censored,
        s.outcomes,
        dropped,
        absent,
        dict.fromkeys(roles),
        "days" if c["time"].kind == "duration" else None,
        None,
    )
    return Cohort(
        schema,
        cov.block,
        t,
        s.codes,
        np.arange(n) if rows is None else rows,
        codes,
        entry=read_entry(c["entry"], c["time"], t) if "entry" in c else None,
        weights=w.get("weights"),
        counts=w.get("counts"),
        censoring_group=c["censoring_by"].labels()[0] if "censoring_by" in c else None,
        censoring_covariates=np.column_stack(
            [k.take(rows).numbers() for k in roles["censoring_covariates"].columns]
        )
        if "censoring_covariates" in c
        else None,
    )
