"""What happened to each row and when: its status, follow-up, weight and patient."""

from jaxpsh.inputs.outcomes.patients import (
    Patients,
    changing,
    last_rows,
    shares_of_follow_up,
    warn_if_split,
)
from jaxpsh.inputs.outcomes.reading import (
    FollowUp,
    read_arrays,
    read_outcomes,
    read_time_points,
    read_weights,
)
from jaxpsh.inputs.outcomes.status import EVERY_CAUSE, NOT_CENSORED, named_labels
from jaxpsh.inputs.outcomes.ties import as_written, merge_ties, near_misses, snap_times

__all__ = [
    "EVERY_CAUSE",
    "NOT_CENSORED",
    "FollowUp",
    "Patients",
    "as_written",
    "changing",
    "last_rows",
    "merge_ties",
    "named_labels",
    "near_misses",
    "read_arrays",
    "read_outcomes",
    "read_time_points",
    "read_weights",
    "shares_of_follow_up",
    "snap_times",
    "warn_if_split",
]
