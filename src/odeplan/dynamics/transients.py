"""The brief transients of a stiff system, which an implicit method steps over without a trace at the nodes."""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from odeplan.dynamics import rounding
from odeplan.dynamics.grid import INPUTS, Grid, H, T
from odeplan.dynamics.rollout import rollout
from odeplan.support.checks import Array

_RATIO = 3  # of neighbouring graded steps
_FASTER = 4  # than the given lanes, which others may be
_ABOVE_ROUNDING = 1e3  # the shortest step, so that it can still be divided


def graded(grid: Grid, initial: Array, params: Array) -> Grid:
    """`grid`, with steps that begin short and grow after each jump, as far as these lanes' fastest mode needs."""
    steps = np.flatnonzero(_follows_jump(grid)[:-1])
    starts, lengths = grid.nodes[steps, None], grid.rows[steps, H, None]
    shortest = max(1 / (_FASTER * _fastest_rate(grid, initial, params, steps)), _floor(grid))
    offsets = lengths / float(_RATIO) ** np.arange(1, 2 + math.log(max(lengths.max() / shortest, 1), _RATIO))
    return replace(grid, nodes=np.union1d(grid.nodes, (starts + offsets)[_RATIO * offsets > shortest]))


def _floor(grid: Grid) -> float:
    return _ABOVE_ROUNDING * rounding.slack(np.abs(grid.nodes).max(), grid.span)


def _follows_jump(grid: Grid) -> Array:
    """For each node, whether it is the first, or a dose, an input or a switch of the dynamics changes something."""
    system = grid.system
    switches = system.traced.dynamics.switches.times(grid.nodes[0], grid.nodes[-1], system.step, kinks=False)
    return np.append(True, grid.input_jumps) | grid.dosed | np.isin(grid.nodes, grid.aligned(switches))


def _fastest_rate(grid: Grid, initial: Array, params: Array, steps: Array) -> float:
    """The largest eigenvalue of the dynamics' Jacobian, in size, at the start and at the end of these `steps`."""
    system, rows, size = grid.system, grid.rows, len(grid.system.states)
    t, x, u, p = (ca.SX.sym("", each) for each in (1, size, len(system.inputs), len(system.params)))
    jacobian = ca.Function("jacobian", [t, x, u, p], [ca.jacobian(system.traced.dynamics(t, x, u, p), x)])
    paths = rollout(system, rows, initial, params, np.arange(len(rows)))[:, :size]
    both, rates = rows[np.tile(steps, 2)], [1 / grid.span / _FASTER]
    for lane in range(initial.shape[1]):
        states = np.vstack([paths[steps, :, lane] + rows[steps, -size:], paths[steps + 1, :, lane]])
        point = both[:, [T]].T, states.T, both[:, INPUTS : INPUTS + len(system.inputs)].T, params[:, lane]
        matrices = jacobian.map(len(both))(*point).full().reshape(size, len(both), size).swapaxes(0, 1)
        rates.append(np.abs(np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0))).max())
    return float(max(rates))
