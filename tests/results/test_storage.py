import copy
import hashlib
import json
import os
import pickle
import struct
from dataclasses import FrozenInstanceError
from pathlib import Path

import numpy as np
import pytest

from jaxpsh import InputError, load
from jaxpsh.results.fit import record_of
from tests.results import made
from tests.results.made import changed

X = np.arange(6).reshape(2, 3) / 4
FITS = [
    made.made((0, 0, 0)),
    made.stratified(),
    made.highly_stratified(),
    made.with_time_effects(made.frailty()),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.jaxpsh"


def unpack(path):
    """Read the format as the manual describes it."""
    data = path.read_bytes()
    _, text, arrays = struct.unpack("<QQQ", data[8:32])
    return json.loads(data[32 : 32 + text]), data[32 + text : 32 + text + arrays]


def pack(path, header, arrays, version=2):
    text = header if isinstance(header, bytes) else json.dumps(header).encode()
    data = b"\x89JAXPSH\n" + struct.pack("<QQQ", version, len(text), len(arrays)) + text + arrays
    path.write_bytes(data + hashlib.sha256(data).digest())


@pytest.mark.parametrize("fit", FITS, ids=lambda fit: fit.model)
def test_a_loaded_fit_is_the_same(fit, path):
    fit.save(path)
    again = load(str(path))
    assert repr(again) == repr(fit)
    assert record_of(again).schema == record_of(fit).schema
    np.testing.assert_equal(vars(again.path), vars(fit.path))
    np.testing.assert_equal(again.cov, fit.cov)
    if record_of(fit).baseline is not None:
        arguments = X, [1, 3], ["north", "south"]
        np.testing.assert_equal(again.predict_cif(*arguments), fit.predict_cif(*arguments))


def test_a_formula_survives(formula_fit, marrow, path):
    formula_fit.save(path)
    expected = formula_fit.predict_cif(marrow, [365])
    for again in (load(path), pickle.loads(pickle.dumps(formula_fit))):
        np.testing.assert_equal(again.predict_cif(marrow, [365]), expected)


def test_every_copy_is_immutable(path):
    fit = made.made()
    fit.save(path)
    for again in (fit, load(path), pickle.loads(pickle.dumps(fit, 4)), copy.deepcopy(fit)):
        with pytest.raises(FrozenInstanceError):
            again.model = "marginal"
        for array in (
            again.coef,
            again.path.converged,
            record_of(again).covariance,
            record_of(again).baseline.time,
        ):
            assert not array.flags.writeable


def test_a_failed_write_leaves_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    made.made().save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        made.stratified().save(path)
    assert load(path).model == "pooled"
    assert list(path.parent.iterdir()) == [path]


def test_saving_again_keeps_a_private_file_private(path):
    path.touch(mode=0o600)
    made.made().save(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_what_would_not_load_is_not_saved(path):
    with pytest.raises(InputError, match=r"cannot be saved.*covariance"):
        changed(made.made(), covariance=np.eye(3)).save(path)
    with pytest.raises(InputError, match="not a file"):
        made.made().save(path.parent)
    with pytest.raises(FileNotFoundError, match="folder"):
        made.made().save(path / "model")
    assert not path.exists()


@pytest.mark.parametrize("data", [b"time,status\n1,0\n", pickle.dumps(made.made()), b"PK\x03\x04"])
def test_a_foreign_file(path, data):
    path.write_bytes(data)
    for foreign in (path, path.parent):
        with pytest.raises(InputError, match="not a saved jaxpsh fit"):
            load(foreign)


def test_a_newer_file(path):
    made.made().save(path)
    header, arrays = unpack(path)
    for change, version in [({}, 4), ({"novelty": 1}, 3)]:
        pack(path, header | change, arrays, version)
        with pytest.raises(InputError, match="newer jaxpsh"):
            load(path)


def test_an_absurd_size_is_refused_unread(path):
    made.made().save(path)
    data = path.read_bytes()
    os.truncate(path, 2**26)
    with pytest.raises(InputError, match="too large"):
        load(path)
    path.write_bytes(data[:24] + struct.pack("<Q", 2**60) + data[32:])
    with pytest.raises(InputError, match="too large"):
        load(path)
    pack(path, b"[" * 100_000, b"")
    with pytest.raises(InputError, match="damaged"):
        load(path)


def test_any_cut_or_flipped_bit_is_noticed(path):
    made.stratified().save(path)
    data, rng = path.read_bytes(), np.random.default_rng(0)
    for at in [*range(40), *rng.integers(len(data), size=150), len(data) - 1]:
        path.write_bytes(data[:at])
        with pytest.raises(InputError, match="truncated"):
            load(path)
        path.write_bytes(data[:at] + bytes([data[at] ^ 1 << rng.integers(8)]) + data[at + 1 :])
        with pytest.raises(InputError):
            load(path)


def places(node):
    """Every (container, key) of a JSON value."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from places(node[key])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["arrays", "formula", "intervals"])
def test_an_edited_file_is_refused_or_usable(kind, path, request):
    """With the checksum made good, an edit gives an InputError or a fit that works."""
    fit, rows, center = FITS[-1], X, ["north", "south"]
    if kind == "formula":
        fit, center = request.getfixturevalue("formula_fit"), None
        rows = request.getfixturevalue("marrow").head(2)
    if kind == "intervals":
        fit, center = load(Path(__file__).parents[1] / "data/saved/1-stratified.jaxpsh"), None
        rows = request.getfixturevalue("marrow").head(2)
    fit.save(path)
    original, arrays = unpack(path)
    junk = [None, True, -1, 0, 8, 10**400, 0.5, np.nan, "", "int", "pooled", [], [2], [[]], {}]
    rng, refused = np.random.default_rng(0), 0
    edits = 100 * int(os.environ.get("JAXPSH_DRAWS", "4"))
    for _ in range(edits):
        header = copy.deepcopy(original)
        every = list(places(header))
        node, key = every[rng.integers(len(every))]
        if rng.random() < 0.15:
            del node[key]
        else:
            node[key] = junk[rng.integers(len(junk))]
        pack(path, header, arrays)
        try:
            again = load(path)
            repr(again), again.summary(), again.wald_tests(), again.baseline(), again.frailties
            cif = again.predict_cif(rows, [3], center)
            assert np.all((cif >= 0) & (cif <= 1))
            if kind == "intervals":
                again.predict_interval(rows, [180])
        except InputError:
            refused += 1
    assert refused > 0.625 * edits
