"""report.html: one file that needs no network and runs no script."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from odeplan.report.density_sketches import densities
from odeplan.report.figures import fit_figure, plan_figure

if TYPE_CHECKING:
    from odeplan.commands.pipeline import Result


def render(result: Result, summary: dict[str, Any]) -> str:
    """The report of a run and its summary."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("odeplan.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    unknowns = [
        (each, densities(prior if prior is None else np.moveaxis(prior, 0, -1)[each.index], each.draws))
        for each in result.fit.unknowns
        for prior in [result.prior.get(each.variable)]
    ]
    return environment.get_template("report.html.jinja").render(
        **summary,
        start=result.units.when(result.record.start),
        now=result.units.when(result.record.now),
        unknowns=unknowns,
        noisy=result.noisy,
        fit_figure=result.series and fit_figure(result.series, result.record, result.units),
        plan_figure=result.plan and plan_figure(result.plan, result.units, result.control_units),
    )


def _number(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"
