"""What the frailty model refuses, and why."""

import numpy as np

from jaxpsh.errors import InputError
from jaxpsh.estimation.plan import Plan
from jaxpsh.frailty.profile import padded_centers
from jaxpsh.inputs import Cohort

MOST_CENTERS, MOST_COLUMNS = 2048, 256
_MOST_CELLS = 2**25  # in an array of event times × centers, of which several are held at once


def check(cohort: Cohort, plan: Plan) -> None:
    """Refuse what the frailty model cannot do."""
    other = "or use model='marginal' or 'stratified'"
    K, d = len(cohort.schema.centers), len(plan.names)
    times = len(np.unique(cohort.time[cohort.status == 1]))
    curves = 1 if cohort.censoring_group is None else int(cohort.censoring_group.max()) + 1
    room = _MOST_CELLS // (curves * (padded_centers(K) + d))
    faults = {
        "does not take sampling weights, because its variance and standard errors come from the "
        f"likelihood itself. Pass counts= if they are frequencies, {other}": (
            cohort.weights is not None
        ),
        "does not take variance='corrected', which mends a sandwich. Its standard errors come "
        "from the likelihood, and do not collapse with few centers or a rare column. Drop "
        f"variance=, {other}": plan.variance == "corrected",
        f"does not take time_effects. Drop them, {other}": plan.time_effects is not None,
        f"does not take censoring=jaxpsh.Cox(...). Use jaxpsh.KaplanMeier(by=...), {other}": (
            cohort.censoring_covariates is not None
        ),
        "needs dtype='float64': float32 cannot resolve the slope from which its variance is "
        "found. Drop Options(dtype=...)": plan.options.dtype != "float64",
        "does not take strategy='vmap': each λ starts from the variance at the one before. Drop "
        "Options(strategy=...)": plan.options.strategy == "vmap",
        "runs on one device. Drop Options(devices=...) and Options(distributed=...)": (
            plan.options.devices is not None or plan.options.distributed
        ),
        f"takes at most {MOST_CENTERS:,} centers, and these data have {K:,}. Merge centers, or "
        "use model='marginal' or 'highly_stratified'": K > MOST_CENTERS,
        f"takes at most {MOST_COLUMNS} columns, and this design has {d:,}. Screen them first, "
        f"{other}": d > MOST_COLUMNS,
        f"has room for {room:,} distinct event times with these centers and censoring groups, "
        f"and the data have {times:,}. Round the times, {other}": times > room,
    }
    for fault, found in faults.items():
        if found:
            raise InputError(f"model='frailty' {fault}.")
