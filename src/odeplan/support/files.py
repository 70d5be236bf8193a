"""Writing files so that a failure or a kill never leaves half of one, and saying what is wrong with stored ones."""

import errno
import os
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from odeplan.errors import DataError

FORMAT_ATTRIBUTE = "odeplan_format_version"

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces `path` only if the block ends without an error."""
    target = Path(path)
    scratch = target.with_name(f".{uuid.uuid4().hex}{target.suffix}")
    try:
        yield scratch
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """`atomic`, for a path that the user chose."""
    try:
        with atomic(path) as scratch:
            yield scratch
    except OSError as error:
        raise _unwritable(path, error, "a file in a writable folder") from error


def write_together(folder: Path, contents: Mapping[str, bytes], outdated: Iterable[str] = ()) -> None:
    """Write files by name, and replace none before all are complete. Then `outdated` go, and they arrive in order."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            for name, content in reversed(list(contents.items())):
                stack.enter_context(atomic(folder / name)).write_bytes(content)
            for name in outdated:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(f"to {folder}", error, "another folder with --out") from error


def netcdf_bytes(data: Any) -> bytes:
    """A Dataset or DataTree as the content of a netCDF file.

    HDF5 crashes the process when one of its own writes fails, as on a full disk, so it is never given a file.
    """
    # To learn whether a Dask cluster is in use, xarray spends half a second importing its client. None is, unless
    # that is loaded already, so the import is made to fail as it does where the client is not installed.
    client = sys.modules.setdefault("distributed", None)  # type: ignore[arg-type]
    with ExitStack() as stack:
        if client is None:
            stack.callback(sys.modules.pop, "distributed", None)
        else:  # xarray would ask the cluster for a lock that is named after the buffer, which fails
            import dask.local

            stack.enter_context(dask.config.set(scheduler=dask.local.get_sync))
        # The buffer must not be collected before its view.
        return bytes(stack.enter_context(memoryview(_with_checksums(data).to_netcdf(engine="h5netcdf"))))


def _with_checksums(data: Any) -> Any:
    """So that a damaged byte among the numbers is an error when they are read, and not another plan."""
    data = data.copy(deep=False)
    for node in getattr(data, "subtree", [data]):
        for variable in node.variables.values():
            if variable.ndim and variable.size and variable.dtype.kind in "fiu":
                kept = {
                    name: each for name, each in variable.encoding.items() if name not in ("contiguous", "chunksizes")
                }
                variable.encoding = kept | {"fletcher32": True}
    return data


@contextmanager
def naming_a_full_disk() -> Iterator[None]:
    """Turn a lack of room into a `DataError`, whoever writes: ArviZ does on import, and PyTensor as it compiles."""
    try:
        yield
    except OSError as error:
        if error.errno not in _NO_ROOM:
            raise
        target = error.filename or "the output, or a library's cache in the home folder"
        raise DataError(f"Cannot write {target}: {error.strerror}. Free some space.") from error


def _unwritable(target: str | os.PathLike[str], error: OSError, other: str) -> DataError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    remedy = "Free some space, or write to another disk" if error.errno in _NO_ROOM else f"Choose {other}"
    return DataError(f"Cannot write {os.fspath(target)}: {cause}. {remedy}.")


@contextmanager
def reading(path: str | os.PathLike[str], what: str, writer: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading `what`, as `writer` stores it, into a `DataError`."""
    try:
        yield
    except FileNotFoundError:
        raise DataError(f"There is no file {os.fspath(path)}. Check the path.") from None
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise DataError(f"{os.fspath(path)} is not {what}, or is damaged. Pass a file that {writer} wrote.") from error


def require_format(found: Any, supported: int, what: str) -> None:
    """Refuse what a later release wrote, which this one might misread."""
    if int(found) > supported:
        raise DataError(
            f"{what} has format version {found}, and this odeplan reads up to {supported}. Upgrade odeplan."
        )
