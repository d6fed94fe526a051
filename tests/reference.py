"""R's answers. Three data sets live in tests/data; two that may not be shipped are optional."""

import json
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

FOLDERS = [Path(__file__).parent / "data", Path(__file__).parents[2] / "shared" / "reference"]
NAMES = ["bmt", "ties", "smooth", "bladder", "gvhd"]
MODELS = ["pooled", "stratified", "highly_stratified", "marginal"]


def load(name):
    """The complete rows of a data set, as a frame and as arrays, with R's `answers`."""
    folder = next((f for f in FOLDERS if (f / f"{name}.csv").exists()), None)
    if folder is None:
        pytest.skip(f"the {name} data are not distributed with the project")
    answers = json.loads((folder / f"{name}.json").read_text())
    frame = pd.read_csv(folder / f"{name}.csv").dropna().reset_index(drop=True)
    return SimpleNamespace(
        frame=frame,
        X=frame[answers["columns"]].to_numpy(float),
        time=frame["time"].to_numpy(float),
        status=frame["status"].to_numpy(int),
        center=frame["center"].to_numpy(int),
        answers=answers,
    )
