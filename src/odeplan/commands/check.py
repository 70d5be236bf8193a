"""`odeplan check`."""

import sys
from typing import Annotated

import typer
from typer import Option

from odeplan.commands.arguments import Model, Reader, Seed, Window, reads_records
from odeplan.commands.messages import print_notes, reporting
from odeplan.control.model_file import ModelFile


@reads_records
def check(
    model: Model,
    read: Reader,
    horizon: Annotated[
        str | None, Option(metavar="SPAN", help="How far to forecast, such as 4h. By default the problem's horizon.")
    ] = None,
    origins: Annotated[int, Option(metavar="N", min=1, help="The most fits to make.")] = 24,
    seed: Seed = 0,
    window: Window = None,
) -> None:
    """Judge a model by its forecasts of a record's own measurements."""
    with reporting() as doubts:
        from odeplan.control.forecast_check import check_forecasts

        file = ModelFile.load(model)
        record = read(file)
        # The window is how far each fit looks back: the check itself covers the whole record.
        print_notes((note for note in record.notes if "--window" not in note), doubts)
        found = check_forecasts(
            file,
            record,
            horizon=horizon,
            origins=origins,
            window=window,
            random_seed=seed,
            progressbar=sys.stderr.isatty(),
        )
        typer.echo(str(found))
