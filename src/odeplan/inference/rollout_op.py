"""The rollout as a PyTensor op, with its gradient."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter

from odeplan.dynamics.grid import Grid
from odeplan.dynamics.model_warnings import warn_of_blind_gradient
from odeplan.dynamics.rollout import adjoint_scan, rollout
from odeplan.support.checks import Array


@dataclass(frozen=True, eq=False)
class Window:
    """The fixed part of one trajectory: its grid, and which nodes are recorded. The last node always is."""

    name: str
    grid: Grid
    slots: Array
    unknown: tuple[str, ...] = ()  # the parameters that are inferred

    @cached_property
    def nodes(self) -> Array:
        """The recorded nodes."""
        return np.flatnonzero(self.slots >= 0)

    @property
    def shape(self) -> tuple[int, int]:
        """That of one path: recorded nodes by states and outputs."""
        return len(self.nodes), len(self.grid.system._quantities)

    @cached_property
    def key(self) -> str:
        """Equal for windows that compute the same."""
        return hashlib.sha256(
            self.grid.system._key.encode() + self.grid.rows.tobytes() + self.slots.tobytes()
        ).hexdigest()

    def solve(self, initial: Array, params: Array, shocks: Array | None = None) -> Array:
        """Paths for many lanes. One that fails keeps its values until then, since measurements may end earlier."""
        return rollout(self.grid.system, self.grid.rows, initial, params, self.slots, shocks)


class _WindowOp(Op):
    __props__ = ("window",)

    def __init__(self, window: Window) -> None:
        self.window = window

    def __str__(self) -> str:
        return f"{type(self).__name__}{{{self.window.name}}}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        _load_numba_rules()  # an unpickled function is linked again, but not rewritten again


class Rollout(_WindowOp):
    """(initial state, parameters, shocks) -> states and outputs at the recorded nodes."""

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=self.window.shape)])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        outputs[0][0] = self.window.solve(*(each[..., None] for each in inputs))[..., 0]

    def pullback(self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]) -> list[Variable]:
        grid = self.window.grid
        unknown = {"p": self.window.unknown, "x": grid.system.states}
        warn_of_blind_gradient(grid.system.traced, unknown, grid.nodes[0], grid.nodes[-1], "Use od.sample, or write")
        return RolloutGradient(self.window)(*inputs, pt.cast(cotangents[0], "float64"))

    if not hasattr(Op, "pullback"):  # its name in PyTensor 2
        L_op = pullback


class RolloutGradient(_WindowOp):
    """The gradient of `sum(weights * Rollout(...))` by each input, by the discrete adjoint: exact for the rollout."""

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [each.type() for each in inputs[:3]])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array]]) -> None:
        initial, params, shocks, weights = (each[..., None] for each in inputs)
        system, rows = self.window.grid.system, self.window.grid.rows
        every = np.arange(len(rows))
        path = rollout(system, rows, initial, params, every, shocks)
        seeds = np.zeros_like(path)
        seeds[self.window.nodes] = weights
        start = np.zeros((len(initial) + len(params), 1))
        total, by_shocks = adjoint_scan(system)(start, params, rows, every, [shocks, path, seeds], backward=True)
        for output, value in zip(outputs, [*np.split(total, [len(initial)]), by_shocks], strict=True):
            output[0] = value[..., 0].copy()


def _load_numba_rules() -> None:
    import_module("odeplan.inference.rollout_in_numba")


@node_rewriter([Rollout, RolloutGradient])
def _announce_numba_rules(fgraph: Any, node: Apply) -> None:
    """Rewrites nothing. PyTensor's Numba back end takes a second to import, so the rules wait until it is in use."""
    _load_numba_rules()


optdb.register("odeplan_numba_rules", in2out(_announce_numba_rules), "numba", position=100)
