"""One node of a problem in symbols: its step, cost and constraints, and the two scans that the solvers use."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from odeplan.dynamics.rollout import weighted_gradient
from odeplan.dynamics.scan import Scan, once
from odeplan.dynamics.step import Step
from odeplan.planning.problem import Problem


@dataclass(frozen=True)
class Column:
    """One scalar constraint `g <= 0`.

    Attributes:
        kind: `"low"` or `"high"` for a side of a bound, else `"path"` or `"terminal"`.
        after_dose: It is the same constraint again, just after a node's doses.
    """

    name: str
    kind: str
    after_dose: bool = False


def columns_of(problem: Problem) -> list[Column]:
    """The problem's constraints, in the order of every array over them."""
    sides = ("low", "high")
    columns = [
        Column(name, side)
        for name, pair in problem._bounds.items()
        for side, limit in zip(sides, pair, strict=True)
        if limit
    ]
    columns += [Column(name, "path") for name in problem._constraints.names]
    dosed, states = {*problem._dosed, *problem._known.doses}, problem.system.states
    if dosed:
        columns += [
            Column(each.name, each.kind, True) for each in columns if each.name in dosed or each.name not in states
        ]
    return columns + [Column(name, "terminal") for name in problem._terminal_constraints.names]


class Stage:
    """The symbols of a node.

    Attributes:
        row: `Step.row`, then the flags `begins` and `ends` (of a control interval) and `last`, the interval's
            number, and for each column its offset, allowance and hinge weight.
        cost: The node's share of the cost.
        g: The constraints with their offsets; minus infinity where the offset is, since they do not apply there.
        values: The constraints without their offsets.
    """

    def __init__(self, problem: Problem) -> None:
        system, columns, controls = problem.system, columns_of(problem), list(problem._controls)
        self.step = step = Step(system, controls)
        self.ends, self.last, self.interval = ca.SX.sym("ends"), ca.SX.sym("last"), ca.SX.sym("interval")
        offsets, self.hinge = ca.SX.sym("offset", len(columns)), ca.SX.sym("hinge", len(columns))
        self.allowance = ca.SX.sym("allowance", len(columns))
        flags = step.begins, self.ends, self.last, self.interval
        self.row = ca.vertcat(step.row, *flags, offsets, self.allowance, self.hinge)

        u = ca.vertcat(step.u, *(step.chosen[controls.index(name)] for name in problem._dosed))
        self.running = problem._running_cost(step.t, step.quantities, u, step.p, within=step.middle)
        self.terminal = problem._terminal_cost(step.t, step.quantities, step.p)
        self.cost = ca.if_else(self.last, self.terminal, step.h * self.running)
        general = {
            "path": (problem._constraints.names, problem._constraints(step.t, step.quantities, u, step.p)),
            "terminal": (
                problem._terminal_constraints.names,
                problem._terminal_constraints(step.t, step.quantities, step.p),
            ),
        }
        bounded = {"low": (system._quantities, -step.quantities), "high": (system._quantities, step.quantities)}
        values = []
        for column in columns:
            names, expressions = (general | bounded)[column.kind]
            value = expressions[names.index(column.name)]
            values.append(ca.substitute(value, step.x, step.dosed) if column.after_dose else value)
        self.values = ca.vertcat(ca.SX(0, 1), *values)
        self.g = ca.if_else(offsets > -np.inf, self.values + offsets, -np.inf) if columns else self.values


@dataclass(frozen=True)
class Scans:
    """A problem's compiled loops. Their rows are `Stage.row` followed by the controls.

    In both, the constants are the parameters and a probe: the number of an interval, and what to add to its controls.

    Attributes:
        forward: Carries the state, the cost and each column's largest value. Records the state and the columns.
        adjoint: Run backward, records the derivative of `weight * cost + sum(multipliers * g)` by each interval's
            controls. `weight` is one more constant. Its sequences are the shocks, the records and the multipliers.
        magnitude: A CasADi function of (x, p, row, controls): the size of the terms that make up each column.
        jacobian: A function of the same: the derivative of the dynamics by the state.
    """

    stage: Stage
    forward: Scan
    adjoint: Scan
    magnitude: ca.Function
    jacobian: ca.Function


def scans_of(problem: Problem) -> Scans:
    """The scans, which are built once for all problems with the same equations."""
    functions = problem._running_cost, problem._terminal_cost, problem._constraints, problem._terminal_constraints
    names = problem.system._quantities, problem.system.inputs, *problem._controls, *columns_of(problem)
    return once(
        ("plan", problem.system._key, names, *((each.names, each.tape.key) for each in functions)),
        lambda: _build(problem),
    )


def _build(problem: Problem) -> Scans:
    stage = Stage(problem)
    step, states, controls, columns = stage.step, stage.step.x.numel(), stage.step.chosen.numel(), stage.g.numel()
    shared, probed, nudge = ca.SX.sym("controls", controls), ca.SX.sym("probed"), ca.SX.sym("nudge", controls)
    chosen = shared + ca.if_else(probed == stage.interval, nudge, 0)
    common = {"row": ca.vertcat(stage.row, shared), "root": step.root and step.root.substitute(step.chosen, chosen)}
    constant = ca.vertcat(step.p, probed, nudge)

    cost, worst, excess = ca.SX.sym("cost"), ca.SX.sym("worst", columns), ca.fmax(stage.g + stage.allowance, 0)
    after = ca.if_else(stage.last, step.x, step.after)
    update = ca.vertcat(after, cost + stage.cost + ca.dot(stage.hinge, excess**2), ca.fmax(worst, stage.g))
    update, record = ca.substitute([update, ca.vertcat(step.x, stage.g)], [step.chosen], [chosen])
    forward = Scan(
        carry=ca.vertcat(step.x, cost, worst),
        constant=constant,
        sequences=[step.shock],
        update=update,
        record=record,
        **common,
    )

    costate, total = ca.SX.sym("costate", states), ca.SX.sym("total", controls)
    weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", columns)
    unknowns = ca.vertcat(step.x, step.chosen)
    slope = ca.if_else(
        stage.last,
        weight * ca.gradient(stage.terminal, unknowns),
        ca.gradient(ca.dot(costate, step.after) + weight * step.h * stage.running, unknowns),
    )
    slope += weighted_gradient(stage.values, multipliers + 2 * weight * stage.hinge * excess, unknowns)
    slope = ca.substitute(slope, step.chosen, chosen)
    summed = ca.if_else(stage.ends, 0, total) + slope[states:]
    adjoint = Scan(
        carry=ca.vertcat(costate, total),
        constant=ca.vertcat(constant, weight),
        sequences=[step.shock, ca.vertcat(step.x, ca.SX.sym("g", columns)), multipliers],
        update=ca.vertcat(slope[:states], summed),
        record=summed,
        **common,
    )
    terms = ca.fmax(ca.fabs(stage.values), ca.fabs(ca.jacobian(stage.values, unknowns)) @ ca.fabs(unknowns))
    jacobian = ca.jacobian(problem.system._dynamics(step.t, step.x, step.u, step.p), step.x)
    point = [step.x, step.p, stage.row, step.chosen]
    return Scans(
        stage, forward, adjoint, ca.Function("magnitude", point, [terms]), ca.Function("jacobian", point, [jacobian])
    )
