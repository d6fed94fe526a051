import pandas as pd
import polars as pl
import pytest

from jaxpsh import datasets, inputs


@pytest.fixture
def data():
    return datasets.bone_marrow()


@pytest.fixture
def read():
    """`inputs.read` with the bone marrow data's columns and labels filled in."""

    def read(frame, formula=None, **changes):
        arguments = {"time": "days", "status": "outcome", "center": "hospital"}
        arguments |= {"cause": "relapse", "censored": "censored"}
        return inputs.read(frame, formula=formula, **(arguments | changes))

    return read


@pytest.fixture(params=["pandas", "polars"])
def library(request):
    """Turns a pandas frame into a frame of each library."""

    def convert(frame):
        if request.param == "pandas":
            return frame
        return pl.DataFrame({c: [None if pd.isna(v) else v for v in frame[c]] for c in frame})

    return convert
