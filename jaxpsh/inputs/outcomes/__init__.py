"""What happened to each row and when: its status, follow-up, weight and patient."""

from jaxpsh.inputs.outcomes.arrays import read_follow_up, read_id, read_outcome
from jaxpsh.inputs.outcomes.pairs import split_outcome
from jaxpsh.inputs.outcomes.patients import (
    Patients,
    changing,
    last_rows,
    read_patients,
    shares_of_follow_up,
)
from jaxpsh.inputs.outcomes.split_rows import warn_if_split
from jaxpsh.inputs.outcomes.status import EVERY_CAUSE, NOT_CENSORED, named_labels, read_status
from jaxpsh.inputs.outcomes.ties import as_written, merge_ties, near_misses, snap_times
from jaxpsh.inputs.outcomes.times import follow_up
from jaxpsh.inputs.outcomes.weights import read_weights

__all__ = [
    "EVERY_CAUSE",
    "NOT_CENSORED",
    "Patients",
    "as_written",
    "changing",
    "follow_up",
    "last_rows",
    "merge_ties",
    "named_labels",
    "near_misses",
    "read_follow_up",
    "read_id",
    "read_outcome",
    "read_patients",
    "read_status",
    "read_weights",
    "shares_of_follow_up",
    "snap_times",
    "split_outcome",
    "warn_if_split",
]
