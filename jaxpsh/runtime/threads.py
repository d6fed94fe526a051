"""Run independent fits, or parts of one, side by side. Running sums keep only one core busy."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxpsh.errors import Notice, collecting, warn
from jaxpsh.options import Options
from jaxpsh.runtime.progress import track
from jaxpsh.runtime.settings import own_settings, setting
from jaxpsh.runtime.sharding import on_cpu

Result = TypeVar("Result")

_MOST_THREADS = 4
_own = threading.local()


def suit_threads(options: Options, elements: int) -> bool:
    """Whether an X this large gains from them, and is small enough for a copy in each."""
    placed = options.devices is not None or setting("jax_default_device") is not None
    return not (placed or options.distributed) and on_cpu(None) and 2**18 <= elements <= 2**23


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
    if not together or (threads := _threads()) == 1:
        return [work(i) for i in track(range(count), label, progress)]

    abandoned = threading.Event()

    def run(i: int) -> tuple[Result, list[Notice]]:
        _own.abandoned = abandoned
        with own_settings(), collecting() as notices:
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


def meanwhile(work: Callable[[], Result], together: bool) -> Callable[[], Result]:
    """Start short `work` that gives no warning, and return what waits for its result.

    Unless it may run `together` with the caller, it is done when it is waited for.
    """
    return start(own_settings()(work)) if together and _threads() > 1 else work


def start(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start `work` in a thread that Python lets finish before it exits. Return what waits."""
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(jax.enable_x64(setting("jax_enable_x64"))(work)).result
    except RuntimeError:  # the main thread has ended, so no other may start
        return work
    finally:
        pool.shutdown(wait=False)


def _threads() -> int:
    """How many this thread may start. One of `each` already has the others beside it."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 1 if hasattr(_own, "abandoned") else min(cores or 1, _MOST_THREADS)
