"""`make bench`, or `make bench ARGS="peers scale"` for a part. Run nothing else meanwhile."""

import argparse
import os
import platform
import warnings
from functools import partial
from unittest import mock

import jax
import numpy as np

import jaxpsh
from benchmarks import many_fits, peers, problems, release, scripts
from benchmarks.measure import fit, in_turn, seconds, table, warm
from jaxpsh.estimation import programs


def against_peers():
    def rows():
        for name in ("registry", "uncorrelated", "small", "wide"):
            problem = getattr(problems, name)()
            time = warm(partial(fit, problem))
            found = [peer(problem) for peer in (peers.fastcmprsk, peers.comprisk)]
            coef = fit(problem).path.coef
            gap = max((np.abs(peer[1] - coef).max() for peer in found if peer), default=np.nan)
            if gap > 1e-3:
                raise RuntimeError(f"The answers to {name} differ by {gap:.1e}.")
            ratios = [f"{seconds(p[0])} ({p[0] / time:.3g}×)" if p else "absent" for p in found]
            yield [name.title(), seconds(time), *ratios, f"{gap:.0e}"]

    header = ["Problem", "jaxpsh", "fastcmprsk", "comprisk", "Largest gap"]
    table("Against the peers", header, rows())

    problem = problems.registry()
    if peer := peers.crrsc(problem):
        arguments = {"model": "stratified", "penalty": None, "lambdas": None}
        time = warm(lambda: fit(problem, **arguments))
        gap = np.abs(peer[1] - fit(problem, **arguments).coef).max()
        row = [seconds(time), f"{seconds(peer[0])} ({peer[0] / time:.3g}×)", f"{gap:.0e}"]
        table("One unpenalized stratified registry fit", ["jaxpsh", "crrSC", "Largest gap"], [row])


def variants():
    problem = problems.registry()
    cases = {
        "Pooled LASSO (by LQA, the default here)": {},
        "Stratified": {"model": "stratified"},
        "Highly stratified": {"model": "highly_stratified"},
        "Marginal": {"model": "marginal"},
        "SCAD": {"penalty": "scad"},
        "MCP": {"penalty": "mcp"},
        "Coordinate descent": {"options": jaxpsh.Options(solver="cd")},
        "Sequential": {"options": jaxpsh.Options(strategy="sequential")},
        "float32": {"options": jaxpsh.Options(dtype="float32")},
    }
    times = in_turn([partial(fit, problem, **given) for given in cases.values()])
    rows = zip(cases, map(seconds, times), (f"{t / times[0]:.1f}" for t in times), strict=True)
    table("Variants of the registry fit", ["Variant", "Time", "Over the first"], rows)


def floor():
    """The two products with X in each round, which no arrangement of the rest can save."""
    problem, calls, advance = problems.registry(), [], programs.advance

    def counted(*arguments):
        calls.append((arguments[0].X, advance(*arguments)))
        return calls[-1][1]

    time = warm(lambda: fit(problem))
    with mock.patch.object(programs, "advance", side_effect=counted):
        fit(problem)
    X, (state, _) = np.asarray(calls[-1][0]), calls[-1][1]
    coefs, rounds = np.asarray(state.iterates.coef)[42:50], int(state.rounds)
    residuals = np.ones((X.shape[1], len(coefs)))
    least = rounds * warm(lambda: (coefs @ X, X @ residuals), 50)
    row = [rounds, seconds(least), seconds(time), f"{time / least:.1f}"]
    table("The floor", ["Rounds", "Their products with X, by BLAS", "The fit", "Ratio"], [row])


def gpu():
    """The same fits on the first accelerator and on the CPU."""
    if (device := jax.devices()[0]).platform == "cpu":
        print('\nJAX sees no accelerator. For an NVIDIA GPU, run pip install ".[cuda]".')
        return
    on_each_device([jax.devices("cpu")[0], device])


def on_each_device(devices, cases=None):
    cases = cases or {
        "Registry, LASSO": (problems.registry(), {}),
        "Registry, stratified MCP": (
            problems.registry(),
            {"model": "stratified", "penalty": "mcp"},
        ),
        "Ten times its rows, LASSO": (problems.registry(336_900), {}),
        "Wide, LASSO": (problems.wide(), {}),
    }

    def rows():
        for name, (problem, arguments) in cases.items():
            calls = [partial(_fit_on, device, problem, arguments) for device in devices]
            cpu, other = in_turn(calls)
            gap = np.abs(np.subtract(*(call().coef for call in calls))).max()
            yield [name, seconds(cpu), seconds(other), f"{cpu / other:.2f}", f"{gap:.0e}"]

    header = ["Fit", "CPU", devices[1].device_kind, "Times as fast", "Largest gap"]
    table("An accelerator beside the CPU", header, rows())


def _fit_on(device, problem, arguments):
    with jax.default_device(device):
        return fit(problem, **arguments)


def scale():
    pairs = problems.registry(200_000)._replace(center=np.arange(200_000) // 2)
    cases = {
        "33,690 rows, pooled": (problems.registry(), "pooled"),
        "336,900 rows, pooled": (problems.registry(336_900), "pooled"),
        "200,000 rows in 256 centers": (problems.registry(200_000), "highly_stratified"),
        "200,000 rows in 100,000 centers": (pairs, "highly_stratified"),
    }
    times = in_turn([partial(fit, problem, model=model) for problem, model in cases.values()])
    ratios = ["", f"{times[1] / times[0]:.2f}", "", f"{times[3] / times[2]:.2f}"]
    rows = zip(cases, map(seconds, times), ratios, strict=True)
    table("Scale", ["Case", "Time", "Over the row above"], rows)


def wide_selection(replicates=20):
    found = {}
    for seed in range(replicates):
        data = jaxpsh.simulate.independent(1000, 2000, [0.5, -0.5] * 5, correlation=0, seed=seed)
        for penalty in ("lasso", "alasso", "mcp"):
            for criterion in ("bic", "ebic"):
                with warnings.catch_warnings(action="ignore", category=jaxpsh.DataWarning):
                    result = jaxpsh.fit(
                        data.X, data.time, data.status, penalty=penalty, criterion=criterion
                    )
                chosen, true = result.coef != 0, data.coef != 0
                counts = np.sum(chosen & true), np.sum(chosen & ~true), np.all(chosen == true)
                found.setdefault((penalty, criterion), []).append(counts)
    rows = [
        [*key, *"{:.1f} {:.1f} {:.0%}".format(*np.mean(c, 0)).split()] for key, c in found.items()
    ]
    header = ["Penalty", "Criterion", "True columns, of 10", "False columns", "Exact model"]
    table(f"Selection among 2,000 columns, {replicates} data sets", header, rows)


SECTIONS = {
    "release": release.warm,
    "first": release.first_calls,
    "scripts": scripts.whole_scripts,
    "start": scripts.start_up,
    "peers": against_peers,
    "many": many_fits.every_section,
    "variants": variants,
    "floor": floor,
    "scale": scale,
    "memory": release.memory,
    "interrupt": scripts.interruptions,
    "loops": release.loops,
    "bytes": release.transfers,
    "gpu": gpu,
    "selection": wide_selection,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    chosen = parser.parse_args().sections or list(SECTIONS)
    if strange := set(chosen) - set(SECTIONS):
        parser.error(f"no section called {strange.pop()}")
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__} on {device}; {os.cpu_count()} cores, {platform.machine()}")
    for section in chosen:
        SECTIONS[section]()
