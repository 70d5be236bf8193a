"""Run a function over keys on Dask, and store each result as it arrives, so that a killed study resumes.

results = run(one_patient, range(1000), folder, {"scenarios": 100}, scheduler=None, workers=2)
results.values, results.failures
"""

import argparse
import json
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

from analysis.saving import save
from odeplan import DataError

FORMAT = 1
RESULTS = Path(__file__).parent / "results"

Key = int | str

# Compiled kernels hold the interpreter for long, and a machine may sleep: neither is a dead worker. The rest keeps
# Dask's own housekeeping off the cores.
_LOCAL_CONFIG = {
    "distributed.scheduler.worker-ttl": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@dataclass(frozen=True)
class Results:
    """In the order of the keys: what the function returned, as JSON holds it, and the error where it raised one."""

    values: dict[Key, Any]
    failures: dict[Key, str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The flags for `run`'s `scheduler` and `workers`."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler whose workers can import `analysis`")
    where.add_argument("--workers", type=int, metavar="N", help="local processes (default: one a core)")


def run(
    function: Callable[..., Any],
    keys: Iterable[Key],
    folder: Path,
    settings: Mapping[str, Any] | None = None,
    *,
    scheduler: str | None = None,
    workers: int | None = None,
) -> Results:
    """`function(key, **settings)` for each key that `folder` does not hold yet, and then the results of all keys.

    The function takes its randomness from the key, so the results do not depend on the workers. It returns what
    JSON can hold, NumPy's values included. This process alone writes, so the workers need not see the folder.
    A failure is a result like any other: delete its file to try it again.
    """
    keys, settings = list(dict.fromkeys(keys)), dict(settings or {})
    if workers is not None and workers < 1:
        raise DataError(f"workers is {workers}. Ask for at least 1.")
    stamp = json.loads(_encode({"format": FORMAT, "function": function.__qualname__, "settings": settings}))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from error
    stored = {path: _read(path, stamp) for path in folder.glob("[!.]*.json")}
    paths = {key: _path(folder, key) for key in keys}
    if missing := [key for key in keys if paths[key] not in stored]:
        with _client(scheduler, workers) as client:
            arrivals, console = _arrivals(client, function, missing, settings), Console(stderr=True)
            for key, outcome in track(
                arrivals, folder.name, len(missing), console=console, disable=not console.is_terminal
            ):
                stored[paths[key]] = {**stamp, "key": key, **outcome}
                save(paths[key], _encode(stored[paths[key]]))
    entries = {key: stored[path] for key, path in paths.items()}
    return Results(
        {key: entry["value"] for key, entry in entries.items() if "value" in entry},
        {key: entry["error"] for key, entry in entries.items() if "error" in entry},
    )


@contextmanager
def local_cluster(workers: int | None, **options: Any) -> Iterator[Any]:
    """A scheduler on the loopback interface, with workers of one thread each."""
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set(_LOCAL_CONFIG),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its HTTP server starts in any case
            **options,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def _client(scheduler: str | None, workers: int | None) -> Iterator[Any]:
    from distributed import Client

    if scheduler is not None:
        try:
            client = Client(scheduler)
        except (OSError, ValueError) as error:
            raise DataError(f"No Dask scheduler answers at {scheduler}. Start one, or leave it out.") from error
        with client:
            yield client
        return
    with local_cluster(workers) as cluster, Client(cluster) as client:
        yield client


def _arrivals(
    client: Any, function: Callable[..., Any], keys: list[Key], settings: dict[str, Any]
) -> Iterator[tuple[Key, dict[str, Any]]]:
    """Each key's outcome as it finishes. The earlier keys run first."""
    from distributed import KilledWorker, as_completed

    futures = {
        client.submit(_attempt, function, key, _encode(settings), pure=False, priority=-position): key
        for position, key in enumerate(keys)
    }
    for future in as_completed(futures):
        try:
            outcome = json.loads(future.result())
        except KilledWorker:
            outcome = {"error": "KilledWorker: each worker that tried this key died."}
        yield futures.pop(future), outcome
        future.release()


def _attempt(function: Callable[..., Any], key: Key, settings: str) -> str:
    try:
        return _encode({"value": function(key, **json.loads(settings))})
    except Exception as error:
        return _encode({"error": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()})


def _path(folder: Path, key: Key) -> Path:
    if not str(key).replace("-", "").replace("_", "").isalnum():
        raise DataError(f"The key {key!r} cannot name a file. Use letters, digits, '-' and '_'.")
    return folder / f"{key}.json"


def _read(path: Path, stamp: dict[str, Any]) -> dict[str, Any]:
    try:
        entry = json.loads(path.read_text())
        differing = [name for name in stamp if entry[name] != stamp[name]]
    except (OSError, LookupError, ValueError, TypeError) as error:
        raise DataError(f"{path} is not a study's result, or is damaged. Move it away, or delete it.") from error
    if differing:
        name = differing[0]
        raise DataError(
            f"{path} was made with the {name} {entry[name]}, not {stamp[name]}. Use another folder, or delete it."
        )
    return entry


def _encode(value: Any) -> str:
    def plain(each: Any) -> Any:
        if isinstance(each, np.ndarray | np.generic):
            return each.tolist()
        raise TypeError(f"A {type(each).__name__} cannot be stored. Use numbers, text, lists, arrays and dicts.")

    return json.dumps(value, default=plain)
