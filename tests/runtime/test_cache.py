"""Programs kept between processes: never a wrong result, and never a crash."""

import errno
import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxpsh
from jaxpsh import penalties
from jaxpsh.estimation import programs
from jaxpsh.runtime import cache, compiling, executables, xla_options

LAMBDAS = np.array([0.125, 0.777777], np.float32)


@pytest.fixture(autouse=True)
def tested_version(monkeypatch):
    monkeypatch.setattr(executables, "TESTED", (jax.__version__,))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPSH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(cache, "_chosen", None)
    return tmp_path / "cache"


@pytest.fixture
def compiles(monkeypatch):
    """Run a program as a new process would, check its answer, and say whether it was compiled."""
    built, remembered = [], cache.remembered

    def spy(function, tree, details, build):
        return remembered(function, tree, details, lambda: built.append(1) or build())

    def run(penalty=penalties.Lasso(), lambdas=LAMBDAS):  # noqa: B008
        built.clear()
        slopes = compiling.program(programs.entry_slope.function)(penalty, lambdas)
        np.testing.assert_allclose(slopes, lambdas)
        return bool(built)

    monkeypatch.setattr(cache, "remembered", spy)
    # JAX's own cache must not come to hold this program.
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, setting)
    jax.config.update(setting, 1e9)
    yield run
    jax.config.update(setting, before)


def test_a_program_is_kept_privately_and_without_values(folder, compiles):
    assert [compiles(), compiles(), compiles(lambdas=2 * LAMBDAS)] == [True, False, False]
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode | entry.stat().st_mode) & 0o077 == 0
    assert LAMBDAS[1:].tobytes() not in entry.read_bytes()
    assert compiles(lambdas=LAMBDAS[:1])


def test_off_keeps_nothing_and_the_default_is_the_users_directory(tmp_path, monkeypatch, compiles):
    monkeypatch.setattr(cache, "_chosen", None)
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name: tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPSH_CACHE", "off")
    assert [compiles(), compiles(), list(tmp_path.iterdir())] == [True, True, []]
    monkeypatch.delenv("JAXPSH_CACHE")
    assert [compiles(), compiles()] == [True, False]
    assert any((tmp_path / "jaxpsh").iterdir())


@pytest.mark.parametrize("what", ["source", "jax", "processor", "flags", "options", "setting"])
def test_any_change_misses(what, folder, compiles, monkeypatch):
    compiles()
    if what == "source":
        monkeypatch.setattr(cache, "_SOURCE", "edited")
    elif what == "jax":
        monkeypatch.setattr(jax, "__version__", "99")
    elif what == "processor":
        monkeypatch.setattr(cache, "_processor", lambda: ("another",))
    elif what == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    elif what == "options":
        monkeypatch.setitem(xla_options._QUICK_TO_COMPILE, "xla_cpu_prefer_vector_width", 256)
    with jax.default_matmul_precision("highest" if what == "setting" else None):
        assert compiles()


def test_source_that_changed_under_the_process_is_not_stored(folder, compiles, monkeypatch):
    monkeypatch.setattr(cache, "_source", lambda: "upgraded")
    assert [compiles(), compiles()] == [True, True]


def test_a_loaded_program_that_fails_is_dropped_and_compiled(folder, compiles, monkeypatch):
    def broken(*arguments):
        raise jax.errors.JaxRuntimeError("a kernel is missing")

    compiles()
    with monkeypatch.context() as patch:
        patch.setattr(executables, "unpack", lambda *_: broken)
        patch.setattr(executables, "pack", broken)
        assert compiles()
    assert not any(folder.iterdir())


def test_loaded_results_go_into_fresh_programs_and_derivatives(folder, compiles):
    compiles()
    loaded = compiling.program(programs.entry_slope.function)(penalties.Lasso(), LAMBDAS)
    assert jax.typeof(loaded) == jax.typeof(LAMBDAS)

    def doubled(x):
        return jax.vjp(lambda y: y * y, x)[1](jax.numpy.ones(2))[0]

    for run in (compiling.program(doubled), jax.jit(doubled)):
        np.testing.assert_allclose(run(loaded), 2 * LAMBDAS)


def test_an_untested_jax_proves_a_round_trip_once(folder, compiles, monkeypatch):
    monkeypatch.setattr(executables, "TESTED", ())
    assert [compiles(), compiles()] == [True, False]
    monkeypatch.delattr(executables, "round_trip_works")
    assert not compiles()


@pytest.mark.parametrize("fault", ["values", "type", "error"])
def test_an_untested_jax_that_fails_it_keeps_nothing(fault, folder, compiles, monkeypatch):
    unpack = executables.unpack
    spoil = {"values": lambda x: x + 1, "type": lambda x: np.asarray(x, complex), "error": int}
    spoilt = lambda *given: lambda x: spoil[fault](unpack(*given)(x))  # noqa: E731
    monkeypatch.setattr(executables, "TESTED", ())
    monkeypatch.setattr(executables, "unpack", spoilt)
    assert [compiles(), compiles(), list(folder.iterdir())] == [True, True, []]


@pytest.mark.parametrize("system", ["darwin", "win32"])
def test_the_processor_is_known_by_its_model_and_not_the_hosts_name(system, monkeypatch):
    def described(host, model):
        monkeypatch.setattr("platform.node", lambda: host)
        monkeypatch.setattr("platform.processor", lambda: model if system == "win32" else "arm")
        monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: model)
        return cache._processor.__wrapped__()

    monkeypatch.setattr(sys, "platform", system)
    assert described("home", "M1") == described("office", "M1") != described("home", "M2")


def test_a_function_among_the_static_arguments_is_not_stored(folder):
    static = compiling.program(programs.entry_slope.function, static=("penalty",))
    static(type("Own", (), {"slope": staticmethod(lambda size, lam: lam)})(), LAMBDAS)
    assert not folder.exists()


def flip(content):
    return content[:900] + bytes([content[900] ^ 1]) + content[901:]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda content: content[:-9], flip])
def test_a_damaged_entry_is_replaced(damage, folder, compiles):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_anothers_name_is_not_run(folder, compiles):
    compiles(), compiles(penalties.AdaptiveLasso())
    one, other = folder.iterdir()
    one.write_bytes(other.read_bytes())
    assert compiles() + compiles(penalties.AdaptiveLasso()) == 1


@pytest.mark.parametrize("opened", ["folder", "entry"])
def test_what_others_can_write_is_not_used(opened, folder, compiles):
    compiles()
    (folder if opened == "folder" else next(folder.iterdir())).chmod(0o770)
    assert compiles()


def test_a_home_that_cannot_be_written_and_a_full_disk(folder, compiles, monkeypatch):
    folder.write_text("a file in the directory's place")
    assert [compiles(), compiles()] == [True, True]
    folder.unlink()

    def full(handle, _):
        os.close(handle)
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fdopen", full)
    assert [compiles(), compiles(), list(folder.iterdir())] == [True, True, []]


def test_the_least_recently_used_go_and_other_files_stay(folder, compiles, monkeypatch):
    compiles()
    (first,) = folder.iterdir()
    compiles(lambdas=LAMBDAS[:1])
    for entry in folder.iterdir():
        os.utime(entry, (1, 1 + (entry != first)))
    (folder / "notes.txt").write_text("mine")
    monkeypatch.setattr(cache, "_MOST_BYTES", 2.5 * first.stat().st_size)
    assert [compiles(), compiles(lambdas=np.tile(LAMBDAS, 2))] == [False, True]
    assert len(list(folder.iterdir())) == 3
    assert [compiles(), compiles(lambdas=LAMBDAS[:1])] == [False, True]


def test_a_users_own_function_is_not_stored(folder, compiles):
    class Lasso(penalties.Lasso):
        def value(self, size, lam):
            return size * lam

    assert compiles(Lasso())
    assert not folder.exists()
    assert penalties.as_data(Lasso()) == Lasso()


FIT = """
import json, jax, numpy as np
before = dict(jax.config.values)
import jaxpsh
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
traced = []
listen = lambda event, _, fun_name="", **__: traced.append(fun_name)
jax.monitoring.register_event_duration_secs_listener(listen)
data = jaxpsh.simulate.three_centers(200)
fit = jaxpsh.fit(data.X, data.time, data.status, data.center)
changed = [name for name, value in before.items() if jax.config.values[name] != value]
print(json.dumps(["advance" in traced, changed, fit.coef.tolist(), str(fit.se)]))
"""
MORE = "jaxpsh.fit(np.c_[data.X, data.X**2], data.time, data.status, lambdas=0.1)"


def start(script, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")} | variables
    return subprocess.Popen([sys.executable, "-c", script], env=environment, stdout=subprocess.PIPE)


def finish(process):
    output = process.communicate()[0]
    assert process.returncode == 0
    return json.loads(output)


def test_new_processes_with_the_settings_that_ship(folder):
    """Two fill the cache at once."""
    first, second = map(finish, [start(FIT), start(FIT)])
    later = finish(start(FIT))
    assert first[0] or second[0]
    assert later[:2] == [False, ["jax_num_cpu_devices"]]
    assert first[1:] == second[1:] == later[1:]
    # Another table loads some of these programs, and hands their results to others that it traces.
    assert finish(start(FIT.replace("three_centers(200)", "positive_stable(30, 12)") + MORE))[2]


def test_enable_cache_keeps_the_users_programs_too(tmp_path):
    script = f"""
import jax, jaxpsh, numpy
jax.jit(abs)(1.0)
jaxpsh.enable_cache({str(tmp_path / "cache")!r})
jax.jit(lambda x: x + 1)(1.0)
for kept in jaxpsh.runtime.cache._chosen.glob("*.jaxpsh-program"):
    kept.unlink()
for _ in range(2):
    slope = jaxpsh.runtime.compiling.program(jaxpsh.estimation.programs.entry_slope.function)
    found = slope(jaxpsh.penalties.Lasso(), numpy.ones(2)).tolist()
print(found)
"""
    assert finish(start(script)) == [1, 1]
    kinds = {entry.suffix == cache._SUFFIX for entry in (tmp_path / "cache").iterdir()}
    assert kinds == {True, False}
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0
    # This takes the program from JAX's cache, whose copy on the disk then fails when it is run.
    assert finish(start(script)) == [1, 1]


def test_enable_cache_refuses_what_others_can_write(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(jaxpsh.InputError, match="could run code as you"):
        jaxpsh.enable_cache(tmp_path)
