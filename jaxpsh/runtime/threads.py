"""Run independent fits, or parts of one, side by side. Running sums keep only one core busy."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxpsh.errors import Notice, collecting, warn
from jaxpsh.runtime.progress import track

Result = TypeVar("Result")
Other = TypeVar("Other")

_MOST_THREADS = 4
_own = threading.local()


def stop_if_abandoned() -> None:
    """End this thread's work if its caller has gone, as after Ctrl-C."""
    if (abandoned := getattr(_own, "abandoned", None)) is not None and abandoned.is_set():
        raise KeyboardInterrupt


def each(
    work: Callable[[int], Result], count: int, label: str, progress: bool | None, together: bool
) -> list[Result]:
    """`work(i)` for each i below `count`, a few at a time if they may run `together`.

    Results, warnings and errors come in the same order either way.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    threads = min(cores or 1, _MOST_THREADS)
    if not together or threads == 1 or hasattr(_own, "abandoned"):
        return [work(i) for i in track(range(count), label, progress)]

    abandoned = threading.Event()

    def run(i: int) -> tuple[Result, list[Notice]]:
        _own.abandoned = abandoned
        with jax.enable_x64(True), collecting() as notices:
            return work(i), notices

    pool, results = ThreadPoolExecutor(threads), []
    try:
        for future in track([pool.submit(run, i) for i in range(count)], label, progress):
            result, notices = future.result()
            results.append(result)
            for notice in notices:
                warn(notice.message, notice.category)
    finally:
        abandoned.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return results


def both(
    first: Callable[[], Result], second: Callable[[], Other], together: bool
) -> tuple[Result, Other]:
    """The results of two calls, which `each` runs."""
    results: Any = each(lambda i: (first, second)[i](), 2, "", False, together)
    return results[0], results[1]
