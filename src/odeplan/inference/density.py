"""A model's log posterior density in PyMC's unconstrained coordinates, evaluated in batches."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from odeplan import checks, compat
from odeplan.checks import Array
from odeplan.dynamics.scan import WIDTH
from odeplan.errors import DataError, ModelError
from odeplan.inference.op import Window
from odeplan.inference.paths import rollouts_in
from odeplan.inference.prior import draw_prior, without_compiler
from odeplan.inference.program import Program, join
from odeplan.inference.terms import log_densities

MOST_UNKNOWNS = 300
_BATCH_ELEMENTS = 2**20


class Batch(NamedTuple):
    """The density at many points, one a row.

    Attributes:
        failed: Whether the ODE had no finite solution. `logp` is then minus infinity.
        values: The point itself, followed by whatever is recorded with it.
    """

    logp: Array
    failed: Array
    values: Array

    def take(self, index: Any) -> "Batch":
        """The rows at `index`."""
        return Batch(self.logp[index], self.failed[index], self.values[index])


class Density:
    """The log density over the free variables `moved`; the others keep the values in `fixed`.

    Attributes:
        size: The number of unknowns.
        recorded: The name and shape of each variable that follows the point in `Batch.values`.
        measurements: How many measurements there are.
        stochastic: Whether `logp` is a random estimate.
    """

    stochastic = False

    def __init__(self, model: pm.Model, moved: Sequence[Variable], recorded: Sequence[Variable] = ()) -> None:
        self.model, self.moved = model, list(moved)
        compat.mend(model)
        _require_usable(model, self.moved)
        example = draw_prior(model, self._free(), 1, np.random.default_rng(0))
        self.fixed = {model.rvs_to_values[rv].name: value[0] for rv, value in zip(self._free(), example, strict=True)}
        self.shapes = {(name := model.rvs_to_values[rv].name): self.fixed[name].shape for rv in self.moved}
        self.size = sum(map(math.prod, self.shapes.values()))
        if self.size > MOST_UNKNOWNS:
            raise ModelError(
                f"The model has {self.size} unknowns, and a joint Metropolis update suits at most {MOST_UNKNOWNS}. "
                "Use pm.sample() with NUTS or, where they are a system's noise, od.sample()."
            )
        self._build(list(recorded))

    @property
    def attributes(self) -> dict[str, Any]:
        """What the result should say about how the density was computed."""
        return {}

    def _free(self) -> list[Variable]:
        """The variables that the density is a function of."""
        return self.model.free_RVs

    def _terms(self, variables: Sequence[Variable]) -> list[Variable]:
        """The elementwise log density of each of `variables`."""
        try:
            return log_densities(self.model, variables) if variables else []
        except ValueError as error:
            raise ModelError(
                f"PyMC cannot form the model's density: {error}. Check that each observed variable has one value for "
                "each of the trajectory's times, and that each random variable has a name in the model."
            ) from error

    def _compile(self, groups: Mapping[str, Sequence[Variable]]) -> None:
        """Make the program whose outputs `_run` returns under the names of `groups`."""
        inputs = {self.model.rvs_to_values[rv]: self.fixed[self.model.rvs_to_values[rv].name] for rv in self._free()}
        try:
            with without_compiler():
                self.program = Program(inputs, [each for group in groups.values() for each in group])
        except (ValueError, IndexError, AssertionError) as error:
            raise ModelError(
                f"The model's shapes do not fit together ({error}). Give each observed variable one value for each "
                "of the trajectory's times."
            ) from error
        self.groups = {name: [self.program.register[each] for each in group] for name, group in groups.items()}

    def _build(self, recorded: list[Variable]) -> None:
        model = self.model
        terms = self._terms(model.free_RVs + model.potentials + model.observed_RVs)
        split = len(model.free_RVs) + len(model.potentials)
        graphs = model.replace_rvs_by_values(recorded + model.deterministics)
        nodes = rollouts_in(terms + graphs)
        self.windows: list[Window] = [node.op.window for node in nodes.values()]
        self._compile(
            {
                "prior": terms[:split],
                "likelihood": terms[split:],
                "recorded": graphs[: len(recorded)],
                "paths": [node.outputs[0] for node in nodes.values()],
                "arguments": [each for node in nodes.values() for each in node.inputs[:2]],
            }
        )
        self.recorded = {
            each.name: self.program.shape(at) for each, at in zip(recorded, self.groups["recorded"], strict=True)
        }
        for rv, at in zip(model.observed_RVs, self.groups["likelihood"], strict=True):
            data = _observed(model, rv)
            if data is not None and np.size(data) < self.program.examples[at].size:
                raise ModelError(
                    f"The observed values of {rv.name!r} have shape {np.shape(data)}, and would be repeated to fill "
                    f"{self.program.shape(at)}. Give it one value for each of the trajectory's times."
                )
        self.measurements = sum(self.program.examples[each].size for each in self.groups["likelihood"])

    def __call__(self, points: Array, fraction: float = 1.0) -> Batch:
        """The density at `points`, given the first `fraction` of each series of measurements."""
        lanes = self._lanes()
        if len(points) <= lanes:
            return self._evaluate(points, fraction)
        parts = [self._evaluate(points[k : k + lanes], fraction) for k in range(0, len(points), lanes)]
        return Batch(*map(np.concatenate, zip(*parts, strict=True)))

    def _lanes(self) -> int:
        """How many points to evaluate at once, so that the intermediate values stay in the processor's cache."""
        return WIDTH * max(2, min(32, _BATCH_ELEMENTS // (WIDTH * self.program.size + 1)))

    def unravel(self, points: Array) -> dict[str, Array]:
        """Each moved value variable, with its lanes last."""
        found, offset, columns = {}, 0, np.ascontiguousarray(points.T)
        for name, shape in self.shapes.items():
            size = math.prod(shape)
            found[name] = columns[offset : offset + size].reshape(*shape, len(points))
            offset += size
        return found

    def _run(self, points: Array) -> dict[str, list[Array]]:
        moved = self.unravel(points)
        outputs = iter(
            self.program(*(moved[name] if name in moved else value[..., None] for name, value in self.fixed.items()))
        )
        return {name: [next(outputs) for _ in group] for name, group in self.groups.items()}

    def _evaluate(self, points: Array, fraction: float) -> Batch:
        found = self._run(points)
        return self._batch(points, *self._sum(found, len(points), fraction), found["recorded"])

    def _sum(self, found: Mapping[str, list[Array]], lanes: int, fraction: float) -> tuple[Array, Array]:
        """The log density of all terms in `found`, and where a solve failed."""
        with np.errstate(invalid="ignore", over="ignore"):
            logp = join(found["prior"], lanes).sum(axis=0)
            supported = np.isfinite(logp)
            for term in found["likelihood"]:
                rows = term.reshape(-1, term.shape[-1])
                logp = logp + rows[: math.ceil(fraction * len(rows))].sum(axis=0)
        failed = np.zeros(lanes, dtype=bool)
        for path in found["paths"]:
            failed |= np.isnan(path[-1, 0])
        return logp, failed & supported

    @staticmethod
    def _batch(points: Array, logp: Array, failed: Array, recorded: Sequence[Array]) -> Batch:
        logp = np.where(np.isfinite(logp) & ~failed, logp, -np.inf)
        return Batch(logp, failed, join([points.T, *recorded]).T)

    def arguments(self, points: Array) -> list[tuple[Window, Array, Array]]:
        """Each trajectory with its initial states and parameters at `points`."""
        found = [join([each], len(points)) for each in self._run(points)["arguments"]]
        return list(zip(self.windows, found[::2], found[1::2], strict=True))

    def log_likelihood(self, points: Array) -> dict[str, Array]:
        """Each observed variable's elementwise log density at `points`, whose leading axes it keeps."""
        flat = points.reshape(-1, self.size)
        parts = [
            [np.broadcast_to(term, (*term.shape[:-1], len(part))) for term in self._run(part)["likelihood"]]
            for part in np.array_split(flat, math.ceil(len(flat) / self._lanes()))
        ]
        terms = (np.moveaxis(np.concatenate(column, axis=-1), -1, 0) for column in zip(*parts, strict=True))
        return {
            rv.name: term.reshape(*points.shape[:-1], *term.shape[1:])
            for rv, term in zip(self.model.observed_RVs, terms, strict=True)
        }

    def prior(self, size: int, rng: np.random.Generator) -> Array:
        """Points drawn from the prior."""
        return np.hstack([each.reshape(size, -1) for each in draw_prior(self.model, self.moved, size, rng)])


def _observed(model: pm.Model, rv: Variable) -> Array | None:
    """The observed values, unless they are an expression."""
    value = model.rvs_to_values[rv]
    return value.get_value() if hasattr(value, "get_value") else getattr(value, "data", None)


def _require_usable(model: pm.Model, moved: Sequence[Variable]) -> None:
    for rv in model.observed_RVs:
        if rv.name.endswith("_observed") and f"{rv.name.removesuffix('_observed')}_unobserved" in model.named_vars:
            raise DataError(
                f"The observed values of {rv.name.removesuffix('_observed')!r} contain NaN. "
                "Drop those measurements together with their times."
            )
        if (data := _observed(model, rv)) is not None:
            checks.finite(data, f"An observed value of {rv.name!r}")
    if not moved:
        raise ModelError("The model has no unknowns. Give a parameter a prior, or use od.simulate.")
    for rv in moved:
        if np.dtype(rv.dtype).kind != "f":
            raise ModelError(
                f"{rv.name!r} is discrete, and this sampler moves continuous variables only. "
                "Use pm.sample(step=od.Metropolis(the continuous variables))."
            )
