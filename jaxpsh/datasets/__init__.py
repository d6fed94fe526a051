"""Real data for the examples. NOTICE, beside this file, says whose they are and on what terms."""

from importlib import resources
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["bone_marrow", "pbc3"]


def bone_marrow() -> "pd.DataFrame":
    """137 bone marrow transplants for acute leukemia at four hospitals, as a new frame.

    From Klein and Moeschberger (1997), Survival Analysis: Techniques for Censored and Truncated
    Data, by way of `bmt` in the R package KMsurv.

    | Column | Holds |
    |---|---|
    | `days` | The days from transplant to relapse, death or the end of follow-up |
    | `outcome` | "relapse", "death" (in remission) or "censored" |
    | `hospital` | "Ohio State", "Alfred", "St. Vincent" or "Hahnemann" |
    | `disease` | A factor: "ALL" (the reference), and "AML low" or "AML high" risk |
    | `age`, `donor_age` | Years |
    | `male`, `donor_male` | 1 if male |
    | `cmv`, `donor_cmv` | 1 if positive for cytomegalovirus |
    | `wait_days` | The wait for the transplant |
    | `fab` | 1 for AML of French-American-British grade 4 or 5 |
    """
    return _read("bone_marrow", disease=["ALL", "AML low", "AML high"])


def pbc3() -> "pd.DataFrame":
    """349 patients with primary biliary cirrhosis at six European hospitals, as a new frame.

    PBC3 was a randomized trial of cyclosporin A. The data are from Andersen and Skovgaard (2010),
    Regression with Linear Predictors, by way of `Pbc3` in the R package pec. All measurements were
    taken at entry, and the missing values are the trial's own.

    | Column | Holds | Missing |
    |---|---|---|
    | `days` | The days from randomization to the outcome | |
    | `outcome` | "death", "transplant" or "censored" | |
    | `hospital` | "Hvidovre", "London", "Copenhagen", "Barcelona", "Munich" or "Lyon" | |
    | `treatment` | A factor: "placebo" (the reference) or "cyclosporin" | |
    | `age` | Years | |
    | `male` | 1 if male | |
    | `stage` | A factor: the histological stage, 1 to 4 | 58 |
    | `bleeding` | 1 after an earlier gastrointestinal bleeding | |
    | `bilirubin` | µmol/L | |
    | `albumin` | g/L | 6 |
    | `creatinine` | µmol/L | 7 |
    | `alp` | Alkaline phosphatase, IU/L | |
    | `ast` | Aspartate transaminase, IU/L | 3 |
    | `weight` | kg | 10 |
    """
    return _read("pbc3", treatment=["placebo", "cyclosporin"], stage=[1, 2, 3, 4])


def _read(name: str, **levels: list[Any]) -> "pd.DataFrame":
    import pandas as pd

    factors = {column: pd.CategoricalDtype(values) for column, values in levels.items()}
    with resources.files(__name__).joinpath(f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, dtype=factors)
