"""`simulate`: a system's paths for given parameters."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from odeplan.dynamics.accuracy import check_step, explain_failure
from odeplan.dynamics.grid import Grid, Known, window
from odeplan.dynamics.inputs import Doses, Signal
from odeplan.dynamics.model_warnings import warn_of_early_doses
from odeplan.dynamics.rollout import draw_shocks, rollout, slots_at
from odeplan.dynamics.system import System, require_system
from odeplan.errors import DataError, warn
from odeplan.support import checks
from odeplan.support.checks import Array, Seed


def simulate(
    system: System,
    *,
    params: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, ArrayLike],
    inputs: Mapping[str, float | Signal] | None = None,
    doses: Mapping[str, Doses] | None = None,
    start: float,
    times: ArrayLike,
    random_seed: Seed = None,
) -> xr.Dataset:
    """The states and outputs at `times`, from the state `initial` at `start`.

    Array-valued `params` or `initial` add a leading `scenario` dimension. `random_seed` fixes the paths of a system
    with noise. Warns where the step is too coarse or a path is not finite.
    """
    require_system(system)
    start, end, at = window(start, None, times)
    grid = Grid.covering(system, Known.parse(system, inputs, doses), start, end, at)
    warn_of_early_doses(grid)
    state, theta, many = as_lanes(
        checks.named(initial, system.states, "initial"), checks.named(params, system.params, "params")
    )
    lanes, size = state.shape[1], len(grid.nodes)
    checks.fits_memory(
        16 * lanes * (len(at) * len(system.quantities) + size * len(system.noisy)),
        f"{lanes} scenarios at {len(at)} times",
        "Simulate fewer scenarios or times at once.",
    )
    shocks = draw_shocks(system, np.asarray(checks.generator(random_seed).integers(2**63, size=lanes)), size)
    slots, order = slots_at(grid.index(at), size)
    paths = rollout(system, grid.rows, state, theta, slots, shocks)
    if not np.array_equal(order, np.arange(len(order))):
        paths = paths[order]

    failed = np.flatnonzero(~np.isfinite(paths).all(axis=(0, 1)))
    if check_step(grid, state, theta, grid.index(at)) and failed.size:
        lane = failed[:1]
        path = rollout(system, grid.rows, state[:, lane], theta[:, lane], np.arange(size), shocks[..., lane])
        cause = explain_failure(system, grid.rows, path[..., 0], theta[:, lane[0]])
        warn(f"{failed.size} of {lanes} paths are not finite: {cause}. Guard that expression, or change the values.")
    dataset = as_dataset(system, at, paths)
    return dataset if many else dataset.isel(scenario=0, drop=True)


def as_lanes(state: Mapping[str, ArrayLike], params: Mapping[str, ArrayLike]) -> tuple[Array, Array, bool]:
    """Both as arrays of shape (names, scenarios), and whether any value was an array."""
    items = [*state.items(), *params.items()]
    arrays = [checks.finite(value, f"The value of {name!r}") for name, value in items]
    shapes = {array.shape for array in arrays if array.ndim}
    if len(shapes) > 1 or any(len(shape) > 1 or not shape[0] for shape in shapes):
        listed = ", ".join(
            f"{name} {array.shape}" for (name, _), array in zip(items, arrays, strict=True) if array.ndim
        )
        raise DataError(f"The shapes do not fit: {listed}. Give each name one number, or one for each scenario.")
    stacked = np.array(np.broadcast_arrays(*map(np.atleast_1d, arrays)))
    return stacked[: len(state)], stacked[len(state) :], bool(shapes)


def as_dataset(system: System, times: Array, paths: Array) -> xr.Dataset:
    """Label a rollout's records."""
    variables = {name: (("scenario", "time"), paths[:, k].T) for k, name in enumerate(system.quantities)}
    return xr.Dataset(variables, coords={"scenario": np.arange(paths.shape[2]), "time": times})
