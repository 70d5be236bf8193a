"""Measuring time and memory."""

import multiprocessing
import statistics
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from analysis.speed.figures import Figure

Result = TypeVar("Result")
_STATUS = Path("/proc/self/status")


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    """The wall-clock seconds of one call, and its result."""
    began = time.perf_counter()
    result = call()
    return time.perf_counter() - began, result


def warm(call: Callable[[], Result], repeats: int) -> tuple[float, Result]:
    """The median seconds of `repeats` calls after one that is not timed, and that call's result."""
    result = call()
    return statistics.median(timed(call)[0] for _ in range(repeats)), result


def interleaved(first: Callable[[], Any], second: Callable[[], Any], repeats: int) -> float:
    """The median of the first's time over the second's. They take turns, so that a drift in speed affects both."""
    return statistics.median(timed(first)[0] / timed(second)[0] for _ in range(repeats))


def allocated(call: Callable[[], Any]) -> int:
    """The most bytes that Python and NumPy hold at once for `call`."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def in_new_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)` in an interpreter that has loaded and compiled nothing yet."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_memory(what: str, function: Callable[..., Any], *arguments: Any) -> Figure:
    """The peak resident memory of a whole process that does nothing but this call."""
    if not _STATUS.exists():
        return Figure(what, None, "peak memory is read from Linux's /proc")
    return Figure(what, in_new_process(_peak_gigabytes, function, *arguments), at_most=1)


def _peak_gigabytes(function: Callable[..., Any], *arguments: Any) -> float:
    # getrusage would not do: a child's ru_maxrss starts from its parent's.
    function(*arguments)
    return resident_gigabytes(peak=True)


def resident_gigabytes(*, peak: bool = False) -> float:
    """Of this process, under Linux."""
    fields = dict(line.split(":", 1) for line in _STATUS.read_text().splitlines())
    return int(fields["VmHWM" if peak else "VmRSS"].split()[0]) * 1024 / 1e9
