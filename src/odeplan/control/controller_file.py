"""A controller on disk: one netCDF file, with a group each for its posterior, draws, summary and last plan."""

import json
import os
from dataclasses import asdict
from typing import Any

import xarray as xr

from odeplan._version import __version__
from odeplan.control.controller import Controller
from odeplan.control.model_file import built_in
from odeplan.control.outliers import Gate
from odeplan.errors import DataError, ModelError
from odeplan.inference.gaussian_summary import Summary
from odeplan.inference.samplers.updating import Pool
from odeplan.planning.plan_file import plan_from_dataset, plan_to_dataset
from odeplan.support import compat
from odeplan.support.files import FORMAT_ATTRIBUTE, netcdf_bytes, reading, require_format, writing

CONTROLLER_FORMAT = 2


def save_controller(controller: Controller, path: str | os.PathLike[str]) -> None:
    """Write `controller` atomically."""
    estimator, file = controller._estimator, controller._file
    pool, summary, bits = estimator.learner.pool, estimator.summary, estimator.learner.rng.bit_generator
    is_built_in = getattr(file.module, "__name__", "") == f"odeplan.models.{file.name}"
    details = {
        "model": file.name if is_built_in else None,
        "names": [file.system.states, file.system.params],
        "every": controller.every,
        "risk": controller.risk,
        "size": estimator.learner.size,
        "generator": bits.state,
        "start": estimator.start,
        "span": estimator.span,
        "gate": asdict(estimator.gate),
        "past": [estimator.past[0], list(estimator.past[1].items())] if estimator.past[1] else None,
    }
    text = json.dumps(details)
    groups = {
        "/": xr.Dataset(attrs={FORMAT_ATTRIBUTE: CONTROLLER_FORMAT, "odeplan_version": __version__, "controller": text})
    }
    if (posterior := compat.group(estimator.posterior, "posterior")) is not None:
        groups["posterior"] = posterior
    if pool is not None:
        settings = {"meaning": pool.meaning, "share": pool.share, "scale": pool.scale, "per_draw": pool.per_draw}
        groups["pool"] = xr.Dataset(
            {"points": (("draw", "unknown"), pool.points), "logp": ("draw", pool.logp)}, attrs=settings
        )
    if summary is not None:
        arrays = {"mean": ("row", summary.mean), "factor": (("row", "column"), summary.factor)}
        groups["summary"] = xr.Dataset(arrays, attrs={"time": summary.time})
    if controller._last is not None:
        groups["plan"] = plan_to_dataset(controller._last)
    with writing(path) as scratch:
        scratch.write_bytes(netcdf_bytes(xr.DataTree.from_dict(groups)))


def load_controller(path: str | os.PathLike[str], model: Any) -> Controller:
    """Read what `save_controller` wrote."""
    with (
        reading(path, "a controller", "Controller.save"),
        xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree,
    ):
        details = json.loads(tree.attrs["controller"])
        require_format(tree.attrs[FORMAT_ATTRIBUTE], CONTROLLER_FORMAT, os.fspath(path))
        groups = {name: each.to_dataset().load() for name, each in tree.children.items()}
        if model is None and details["model"] not in built_in():
            raise ModelError(
                "The controller was saved with a model of your own. Name it: Controller.load(path, model)."
            )
        controller = Controller(model or details["model"], every=details["every"], risk=details["risk"])
        system, estimator = controller._file.system, controller._estimator
        if details["names"] != [list(system.states), list(system.params)]:
            raise DataError("The controller was saved with a system of other states or parameters. Pass that model.")
        estimator.learner.rng.bit_generator.state, estimator.learner.size = details["generator"], details["size"]
        estimator.start, estimator.span, gate = details["start"], details["span"], details["gate"]
        estimator.gate = Gate(
            [*map(tuple, gate["aside"])], {name: tuple(each) for name, each in gate["doubted"].items()}
        )
        if past := details.get("past"):  # new in format 2
            estimator.past = past[0], dict(past[1])
        if "posterior" in groups:
            estimator.posterior = compat.inference_data({"posterior": groups["posterior"]})
        if (pool := groups.get("pool")) is not None:
            estimator.learner.pool = Pool(pool["points"].values, pool["logp"].values, **pool.attrs)
        if (summary := groups.get("summary")) is not None:
            estimator.summary = Summary(float(summary.attrs["time"]), summary["mean"].values, summary["factor"].values)
        if "plan" in groups:
            controller._last = plan_from_dataset(groups["plan"], os.fspath(path))
    return controller
