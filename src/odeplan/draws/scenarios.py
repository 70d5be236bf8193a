"""The futures that a plan must serve."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from odeplan.draws.lanes import Lanes
from odeplan.draws.posterior_draws import Draws
from odeplan.dynamics.names import ByElement, Shape, elements, is_hidden
from odeplan.dynamics.simulation import as_lanes
from odeplan.dynamics.system import System, padded
from odeplan.errors import DataError, ModelError, warn
from odeplan.support import checks, compat
from odeplan.support.checks import Array, Seed

_NEARBY, _MOST_JUDGED = 20, 20_000  # rows


class Provenance(NamedTuple):
    """The draws that scenarios were taken from, their positions there, and the seed of each one's future noise."""

    draws: Draws
    positions: Array
    seeds: Array


class Scenarios:
    """K futures: the parameters, and the state at `time`, each an array by name. A number is shared by all.

    A vector has its own shape after the first dimension, whose length is K, or 1 if all share it.
    """

    def __init__(
        self, *, params: Mapping[str, ArrayLike] | None = None, state: Mapping[str, ArrayLike], time: float = 0.0
    ) -> None:
        params = {} if params is None else params
        if not hasattr(state, "items") or not hasattr(params, "items") or not len(state.keys()):
            raise ModelError("Scenarios takes params and state as dicts of arrays by name, with at least one state.")
        state, params = _by_element(state), _by_element(params)
        initial, theta, _ = as_lanes(state, params)
        self.state: dict[str, Array] = ByElement(zip(state, initial, strict=True))
        self.params: dict[str, Array] = ByElement(zip(params, theta, strict=True))
        self.time = checks.number(time, "time")
        self.provenance: Provenance | None = None
        self._others: dict[str, Array] = {}

    @classmethod
    def from_inference(
        cls, idata: compat.InferenceData, size: int, *, name: str = "ode", random_seed: Seed = None
    ) -> Scenarios:
        """`size` nearly independent draws across all chains, from `posterior`, or from `prior` where there is none.

        It warns where the chains hold fewer than that. `random_seed` fixes the choice, and each one's future noise.
        """
        draws, rng = Draws.read(idata, name), checks.generator(random_seed)
        if failed := int(draws.lost.sum()):
            raise DataError(
                f"In {failed} of {len(draws.flat)} draws the state at the end is not finite, and leaving them out "
                "would hide a risk. Guard the expression that fails, or pass the InferenceData itself."
            )
        positions = draws.spread(size, rng)
        if len(positions) > draws.room():
            warn(
                f"The chains hold about {draws.room()} independent draws, so the {size} scenarios cover less than "
                "their number suggests, and no more than that count as trials. Draw more."
            )
        columns = iter(draws.flat[positions].T)
        state = {name: next(columns) for name in draws.states}
        scenarios = cls(state=state, params={name: next(columns) for name in draws.params}, time=draws.time)
        scenarios.provenance = Provenance(draws, positions, rng.integers(2**63, size=len(positions)))
        return scenarios

    def __len__(self) -> int:
        return len(next(iter(self.state.values())))

    def __repr__(self) -> str:
        return f"Scenarios({len(self)} at time {self.time:g}, params={tuple(self.params)}, state={tuple(self.state)})"


def _by_element(given: Any) -> dict[str, Any]:
    """A table will do, too."""
    found: dict[str, Any] = {}
    for name, value in given.items():
        array = checks.finite(value, f"The value of {name!r}")
        columns = [array] if array.ndim < 2 else array.ravel() if len(array) == 1 else array.reshape(len(array), -1).T
        found |= dict(zip(elements(name, array.shape[1:]), columns, strict=True))
    return found


def spelt_out(source: Scenarios | Draws, system: System) -> Scenarios | Draws:
    """`source`, with an entry for each element where scenarios give one number for all of a vector."""

    def split(values: Array, shape: Shape, what: str) -> list[Array]:
        if np.ptp(values):
            raise DataError(
                f"{what} has one number for each scenario, but is declared with shape {shape}. Give it the shape "
                f"{(len(values), *shape)} or, if all scenarios share it, {(1, *shape)}."
            )
        return [values] * math.prod(shape)

    system = system.declared
    if isinstance(source, Draws):
        return source
    for given, names in ((source.state, system.states), (source.params, system.params)):
        for name in (each for each in names if each in given and each not in given.keys()):  # noqa: SIM118
            raise DataError(f"The scenarios give {name!r} the shape {given[name].shape}. Give one number for each.")
    if not (system.states.vectors or system.params.vectors):
        return source
    found = copy.copy(source)
    own = {name: each for name, each in source.params.items() if not is_hidden(name)}
    found.state = system.states.spread(dict(source.state), "The scenarios' state", split=split)
    found.params = system.params.spread(own, "The scenarios' params", split=split)
    found.params |= {name: each for name, each in source.params.items() if is_hidden(name)}
    return found


def lanes_of(scenarios: Scenarios, system: System, rng: np.random.Generator) -> Lanes:
    """All of the scenarios, with their own seeds if they have any."""
    state = checks.named(scenarios.state, system.declared.states, "The scenarios' state")
    initial, params, _ = as_lanes(state, checks.named(scenarios.params, system.params, "The scenarios' params"))
    seeds = rng.integers(2**63, size=len(scenarios)) if scenarios.provenance is None else scenarios.provenance.seeds
    return Lanes(padded(system, initial), params, seeds, scenarios._others)


def carrying(source: Scenarios | Draws, names: tuple[str, ...]) -> Scenarios | Draws:
    """`source`, whose lanes also have the variables of these `names`. Scenarios list them among their `params`."""
    if isinstance(source, Draws):
        return source.carrying(names)
    if not names:
        return source
    found, known = copy.copy(source), source.provenance
    found.params = {name: each for name, each in source.params.items() if name not in names}
    found._others = {name: source.params[name] for name in names if name in source.params}
    if absent := tuple(name for name in names if name not in source.params):
        if known is None or len(known.positions) != len(source):
            raise DataError(f"The scenarios have no variable {absent[0]!r}. Add it to their params.")
        found.provenance = known._replace(draws=known.draws.carrying(absent))
        found._others |= {name: each.ravel()[known.positions] for name, each in found.provenance.draws.others.items()}
    return found


def lineage_of(scenarios: Scenarios) -> tuple[Draws, Array]:
    """The chains in which the scenarios lie, and their positions there.

    Scenarios that were given as arrays count as independent, unless their order shows that they are a raw chain.
    """
    if (known := scenarios.provenance) is not None and len(known.positions) == len(scenarios):
        return known.draws, known.positions
    rows = np.vstack(as_lanes(scenarios.state, scenarios.params)[:2]).T
    names = tuple(scenarios.state), tuple(scenarios.params)
    return Draws(*names, rows[None], scenarios.time, independent=not _is_chain(rows)), np.arange(len(rows))


def _is_chain(rows: Array) -> bool:
    """Whether neighbours are more alike than rows a little further apart. Sorted rows and joined samples are not."""
    steps = np.diff(rows, axis=0)
    rising, falling = (steps > 0).any(axis=0), (steps < 0).any(axis=0)
    if len(rows) < 10 * _NEARBY or (rising != falling).any():
        return False
    ranks = pd.DataFrame(rows[:_MOST_JUDGED, rising]).rank().to_numpy()
    near, further = (np.mean((ranks[lag:] - ranks[:-lag]) ** 2, axis=0) for lag in (1, _NEARBY))
    return bool((near < (0.95 - 6 / math.sqrt(len(ranks))) * further).any())
