"""The command line. Each command imports what it needs, so that `--help` is quick."""

import functools
import gc
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from odeplan._version import __version__
from odeplan.control.model_file import ModelFile
from odeplan.errors import DataError, OdeplanError, OdeplanWarning, SolverError
from odeplan.support.files import naming_a_full_disk

if TYPE_CHECKING:
    from odeplan.commands.pipeline import Settings
    from odeplan.records.record import Record

FAILED, BAD_INPUT, NO_SAFE_PLAN, NO_CERTIFICATE = 1, 2, 3, 4

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

Model = Annotated[str, Argument(metavar="MODEL", help="A built-in model's name, or the path of a model file.")]
Records = Annotated[list[Path], Argument(metavar="RECORD...", help="Tables or device exports, which are merged.")]
Out = Annotated[Path, Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int, Option(metavar="N", min=0, help="The same seed gives the same result.")]
Scenarios = Annotated[int, Option(metavar="K", min=1, help="How many posterior draws to plan with.")]
Risk = Annotated[
    float | None, Option(metavar="R", help="Certify that a constraint is broken with at most this probability.")
]
Strict = Annotated[bool, Option("--strict", help="Exit with status 4 if a certificate is void or missing.")]
Reader = Callable[[ModelFile], "Record"]

_OUT = Path("odeplan-out")


def main() -> None:
    """The entry point of `odeplan`."""
    # The libraries load a great many lasting objects. Searching those for garbage, as they load and again at exit,
    # would take a quarter of a short run.
    gc.set_threshold(1_000_000)
    try:
        app(prog_name="odeplan")
    finally:
        gc.freeze()


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"odeplan {__version__}")
        raise typer.Exit


@app.callback()
def _odeplan(
    version: Annotated[bool, Option("--version", callback=_print_version, help="Show the version and exit.")] = False,
) -> None:
    """Learn an ODE model from a few noisy measurements, and plan inputs that stay safe under what is unknown.

    Research software, not a medical device. Exit status: 0 done, 1 failed, 2 bad input, 3 no safe plan,
    4 no valid certificate (with --strict).
    """


def _reader(
    records: Records,
    now: Annotated[
        str | None, Option(metavar="T", help="A number or date-time. By default the last measurement.")
    ] = None,
    window: Annotated[
        str | None, Option(metavar="SPAN", help="Learn from this long before now only, such as 36h.")
    ] = None,
    column: Annotated[
        list[str] | None, Option(metavar="NAME=HEADER", help="The header that holds a name. May be repeated.")
    ] = None,
    select: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Keep the rows with this value. May be repeated.")
    ] = None,
    timezone: Annotated[
        str | None, Option(metavar="ZONE", help="The zone of clock times, such as Europe/Berlin.")
    ] = None,
    dayfirst: Annotated[
        bool | None, Option("--day-first/--month-first", help="The order in 03/04/2024.", show_default=False)
    ] = None,
    decimal: Annotated[str | None, Option(metavar="MARK", help="The decimal mark: a point or a comma.")] = None,
    encoding: Annotated[str | None, Option(metavar="NAME", help="The encoding of text, such as cp1251.")] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or number.")] = None,
) -> Reader:
    """The function that reads these records for a model."""

    def read(model: ModelFile) -> "Record":
        from odeplan.records.read import read_record

        record = read_record(
            records,
            now,
            columns=_pairs(column, "--column", "NAME=HEADER"),
            select=_pairs(select, "--select", "NAME=VALUE"),
            timezone=timezone,
            dayfirst=dayfirst,
            decimal=decimal,
            encoding=encoding,
            sheet=sheet,
        )
        return model.prepare(record, window)

    return read


def _reads_records(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the arguments of `_reader` in place of its own `read`. It may declare any of them itself."""
    shared, own = dict(inspect.signature(_reader).parameters), dict(inspect.signature(command).parameters)

    @functools.wraps(command)
    def wrapped(**given: Any) -> None:
        if not given["records"] and any(given[name] not in (None, [], ()) for name in shared):
            raise typer.BadParameter("there are options for reading a record, but no RECORD. Name one.")
        read = _reader(**{name: given[name] for name in shared})
        command(read=read, **{name: given[name] for name in own if name != "read"})

    merged = [each.replace(kind=each.KEYWORD_ONLY) for name, each in (own | shared | own).items() if name != "read"]
    vars(wrapped)["__signature__"] = inspect.Signature(merged)
    wrapped.__annotations__ = {each.name: each.annotation for each in merged}
    return wrapped


@app.command()
def demo(model: Model = "bergman", out: Out = _OUT, seed: Seed = 0, strict: Strict = False) -> None:
    """Learn and plan on a model's simulated example."""
    with _reporting() as doubts:
        from odeplan.commands import pipeline, run_files

        run_files.require_writable(out)
        file = ModelFile.load(model)
        record = file.example(seed)
        _learn_and_plan(file, file.prepare(record), pipeline.Settings(seed), out, doubts, strict, example=record)


@app.command()
@_reads_records
def run(
    model: Model,
    records: Records,
    read: Reader,
    out: Out = _OUT,
    seed: Seed = 0,
    scenarios: Scenarios = 100,
    risk: Risk = None,
    draws: Annotated[int, Option(metavar="N", min=100, help="Draws in each of the four chains.")] = 1000,
    strict: Strict = False,
) -> None:
    """Learn from a record, plan from its now, and write a report."""
    with _reporting() as doubts:
        from odeplan.commands import pipeline, run_files

        settings = pipeline.Settings(seed, scenarios, risk, draws)
        run_files.require_writable(out, records)
        file = ModelFile.load(model)
        _learn_and_plan(file, read(file), settings, out, doubts, strict)


@app.command()
@_reads_records
def check(
    model: Model,
    read: Reader,
    horizon: Annotated[
        str | None, Option(metavar="SPAN", help="How far to forecast, such as 4h. By default the problem's horizon.")
    ] = None,
    origins: Annotated[int, Option(metavar="N", min=1, help="The most fits to make.")] = 24,
    seed: Seed = 0,
) -> None:
    """Judge a model by its forecasts of a record's own measurements."""
    with _reporting() as doubts:
        from odeplan.control import forecast_check

        file = ModelFile.load(model)
        record = read(file)
        # The window is how far each fit looks back: the check itself covers the whole record.
        _print_notes((note for note in record.notes if "--window" not in note), doubts)
        found = forecast_check.check(
            file, record, horizon=horizon, origins=origins, random_seed=seed, progressbar=sys.stderr.isatty()
        )
        typer.echo(str(found))


@app.command()
@_reads_records
def loop(
    model: Model,
    read: Reader,
    records: Annotated[
        list[Path] | None, Argument(metavar="[RECORD]...", help="Where to start. By default the model's example.")
    ] = None,
    out: Out = _OUT,
    seed: Seed = 0,
    risk: Risk = None,
    steps: Annotated[
        int | None, Option(metavar="N", min=1, help="How often to plan. By default for one horizon.")
    ] = None,
    every: Annotated[float | None, Option(metavar="T", help="The time between plans, in the model's unit.")] = None,
    strict: Strict = False,
) -> None:
    """Rehearse the closed loop on a plant drawn from the posterior."""
    with _reporting() as doubts:
        from odeplan.commands import loop_files
        from odeplan.commands.rehearsal import rehearse

        loop_files.require_writable(out, records or [])
        file = ModelFile.load(model)
        record = read(file) if records else file.prepare(file.example(seed))
        _print_notes(record.notes, doubts)
        found = rehearse(file, record, steps=steps, every=every, risk=risk, seed=seed, progressbar=sys.stderr.isatty())
        typer.echo("\n".join(loop_files.write(out, found)))
        typer.echo(f"Wrote {', '.join(loop_files.FILES)} to {out}.")
        if strict and any(step.certificate is None or step.certificate.void for step in found.steps):
            raise typer.Exit(NO_CERTIFICATE)


def _learn_and_plan(
    file: ModelFile,
    record: "Record",
    settings: "Settings",
    out: Path,
    doubts: list[str],
    strict: bool,
    example: "Record | None" = None,
) -> None:
    from odeplan.commands import pipeline, run_files

    _print_notes(record.notes, doubts)
    result = pipeline.run(file, record, settings)
    summary, written = run_files.write(out, result, doubts, example)
    safe = summary["status"] == "safe"
    typer.echo("\n".join(summary["verdict"]), err=not safe)
    typer.echo(f"Wrote {', '.join(written)} to {out}.")
    if not safe:
        raise typer.Exit(NO_SAFE_PLAN)
    if strict and (summary["certificate"] is None or summary["certificate"]["void"]):
        raise typer.Exit(NO_CERTIFICATE)


def _print_notes(notes: Iterable[str], printed: list[str]) -> None:
    for note in notes:
        if note not in printed:
            typer.echo(f"Note: {note}", err=True)


@contextmanager
def _reporting() -> Iterator[list[str]]:
    """Print each doubt once and yield the growing list of them; turn odeplan's errors into exit statuses."""
    from odeplan.support.compat import ignore_arviz_notice

    doubts: list[str] = []
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if not issubclass(category, OdeplanWarning):
            show_other(message, category, *where, **more)
        elif str(message) not in doubts:
            doubts.append(str(message))
            typer.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings(action="always", category=OdeplanWarning):
        ignore_arviz_notice()
        warnings.showwarning = show
        try:
            with naming_a_full_disk():
                yield doubts
        except OdeplanError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(FAILED if isinstance(error, SolverError) else BAD_INPUT) from None
        except MemoryError:
            typer.echo("Error: The memory ran out. Use fewer draws or scenarios, or a shorter --window.", err=True)
            raise typer.Exit(FAILED) from None


def _pairs(given: list[str] | None, flag: str, form: str) -> dict[str, str]:
    found: dict[str, str] = {}
    for each in given or ():
        name, _, value = (part.strip() for part in each.partition("="))
        if not name or not value:
            raise DataError(f"{flag} is {each!r}. Write it as {flag} {form}.")
        if found.setdefault(name, value) != value:
            raise DataError(f"{flag} gives {name!r} twice. Keep one of them.")
    return found
