"""Run the paper's simulations, and set the results beside the printed ones."""

import argparse
import os
import sys
from pathlib import Path

from benchmarks.paper import report, running
from benchmarks.paper.designs import DESIGNS, TABLES

_ROOT = Path(__file__).resolve().parents[2]
_STUDIES = (*TABLES, "coverage", "departures")


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def _parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--tables", nargs="+", choices=_STUDIES, help="default: the paper's, 1 2 3 4 D")
    add("--replicates", type=count, help="default: 100, or 300 with --docs")
    add("--frailty-replicates", type=count, help="default: as many, up to 100; its fits are slow")
    add("--no-frailty", action="store_true", help="leave out the frailty model")
    add("--workers", type=count, default=_cores(), help="processes (default: %(default)s)")
    add("--store", type=Path, default=_ROOT / "build/paper", help="default: build/paper")
    add("--fresh", action="store_true", help="forget the stored replicates of these designs")
    add("--docs", action="store_true", help="run everything and rewrite the manual's figures")
    options = parser.parse_args(arguments)
    if options.docs and (options.tables or options.no_frailty):
        parser.error("--docs needs every table and model; drop --tables and --no-frailty")
    options.tables = options.tables or (_STUDIES if options.docs else TABLES)
    options.replicates = options.replicates or (300 if options.docs else 100)
    return options


def _cores():
    # A job's share of a machine can be far less than `cpu_count`; each worker compiles anew.
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def main(arguments=None):
    options = _parse(arguments)
    designs = [design for design in DESIGNS if design.table in options.tables]
    designs = [d for d in designs if not (options.no_frailty and d.model == "frailty")]
    names = [design.name for design in designs]
    names += [f"{d.model} {d.setting}" for d in designs if d.variant]  # what it is compared with
    frailty = options.frailty_replicates or min(options.replicates, 100)
    wanted = {n: frailty if n.startswith("frailty") else options.replicates for n in names}
    store = running.Store(options.store)
    for name in wanted if options.fresh else ():
        store.forget(name)
    results = running.run(wanted, store, options.workers)

    parts = report.sections(designs, results)
    if options.docs:
        page = _ROOT / "docs/paper.md"
        page.write_text(report.fill(page.read_text("utf-8"), parts), "utf-8")
        page.with_suffix(".csv").write_text(report.as_csv(parts), "utf-8")
    (options.store / "cells.csv").write_text(report.as_csv(parts), "utf-8")
    print("\n\n".join(f"## {name.title()}\n\n{table}" for name, table in parts.items()))
    source = running.fingerprint()
    if stale := sum(r["source"] != source for records in results.values() for r in records):
        print(
            f"\n{stale:,} stored replicates come from another version of jaxpsh's source. "
            "Pass --fresh to fit them again.",
            file=sys.stderr,
        )


if __name__ == "__main__":
    main()
