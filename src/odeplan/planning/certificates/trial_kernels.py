"""The compiled loops of a trial, which follow a path and carry the highest value of each constraint g <= 0."""

import casadi as ca
import numpy as np

from odeplan.dynamics.step import STAGES, Step
from odeplan.kernels.scan import Scan
from odeplan.kernels.tape import Tape
from odeplan.planning.certificates.enclosures import Arc, enclose, operate
from odeplan.planning.problem import Problem
from odeplan.planning.stage import BROWNIAN_EXCESS, Column, Moments, constraints_of, values_of
from odeplan.planning.transcription import TOLERANCE

_NOISE_REACH = 1.5  # standard deviations of one part, which the path between two samples seldom adds to that correction
_ROUNDING = 1e-12  # of the terms that make up g


class Samples:
    """Some of a problem's constraints in one part of a step, as symbols with one row a constraint.

    A row of the table is `Step.row`, the flags `begins`, `second` (of a pair of parts) and `last`, each constraint's
    offset at the part's start and at its end, and the controls.

    Attributes:
        before, start, end: g at the node, just after the node's doses, and at the part's end.
        spread: The standard deviation that noise adds to g within the part.
        highest: Of the three, raised by what a Brownian path adds between its samples.
        ceiling: What g cannot exceed within the part. Minus infinity where g is affine, and so as smooth as the path.
        terms: The size of the terms that make up g.
    """

    def __init__(self, problem: Problem, constraints: list[Column]) -> None:
        moments, own = Moments(problem), [constraints_of(problem).index(each) for each in constraints]
        self.step, self.count = moments.step, len(constraints)
        self.second, self.last, starting, ending = ca.SX.sym("second"), ca.SX.sym("last"), self.symbol(), self.symbol()
        self.row = ca.vertcat(
            self.step.row, self.step.begins, self.second, self.last, starting, ending, self.step.chosen
        )
        self.applies, self.terms = starting > -np.inf, ca.fmax(moments.terms()[own, :], ca.fabs(starting))
        self.before, self.start = moments.before[own, :] + starting, moments.dosed[own, :] + starting
        self.end, self.spread = moments.end[own, :] + ending, moments.noise()[own, :] * ca.sqrt(self.step.h)
        within = ca.fmax(self.start, self.end) + BROWNIAN_EXCESS * self.spread
        self.highest = ca.fmax(self.before, _only(ca.logic_not(self.last), within))
        ceilings = [
            ca.SX(-np.inf) if arc.straight or each.kind == "terminal" else _ceiling(arc, starting[k], ending[k])
            for k, (each, arc) in enumerate(zip(constraints, _arcs(problem, constraints, moments), strict=True))
        ]
        self.ceiling = _only(ca.logic_not(self.last), ca.vertcat(ca.SX(0, 1), *ceilings))

    def symbol(self) -> ca.SX:
        """A new one for each constraint."""
        return ca.SX.sym("", self.count)

    def scan(self, carried: list[tuple[ca.SX, ca.SX]]) -> Scan:
        """The scan that carries the state, and these symbols with their next values."""
        step, (symbols, updates) = self.step, zip(*carried, strict=True)
        return Scan(
            carry=ca.vertcat(step.x, *symbols),
            constant=step.p,
            row=self.row,
            sequences=[step.shock],
            root=step.root,
            update=ca.vertcat(ca.if_else(self.last, step.x, step.after), *updates),
            record=ca.SX(0, 1),
        )


def may_hide_peaks(problem: Problem) -> bool:
    """Whether a constraint can peak far more briefly than a step lasts: if it is not affine, or the system is stiff."""
    arcs = _arcs(problem, constraints_of(problem), Moments(problem))
    return problem.system.method != "rk4" or not all(each.straight for each in arcs)


def _arcs(problem: Problem, constraints: list[Column], moments: Moments) -> list[Arc]:
    """The constraints without their limits, from a part's start to its end."""
    system, step = problem.system, moments.step
    inputs = [Arc.fixed(each) for each in ca.vertsplit(moments.u)]
    for k, name in enumerate(system.inputs):
        if name not in problem.stated.controls:  # within a step, a signal is monotone and has one bend
            known = Arc.near_chord(step.u[k], step.u_end[k])
            chord = known.start + STAGES[system.method][1] * known.rise
            inputs[k] = known._replace(slack=3 * ca.fabs(step.u_within[k] - chord))
    time, params = Arc.near_chord(step.t, step.t + step.h), [Arc.fixed(each) for each in ca.vertsplit(step.p)]
    arcs = [[time], _path(problem, step), inputs, params, [Arc.fixed(step.middle)]]
    symbols = [ca.SX.sym("", len(each)) for each in arcs]
    return enclose(Tape.record(symbols, [values_of(problem, constraints, *symbols)]), arcs)


def _path(problem: Problem, step: Step) -> list[Arc]:
    """Each state within a part: the cubic with its derivatives at both ends or, with noise, a band round the chord."""
    system, h = problem.system, step.h
    first = system.traced.dynamics(step.t, step.dosed, step.u, step.p, within=step.middle)
    last = system.traced.dynamics(step.t + h, step.after, step.u_end, step.p, within=step.middle)
    arcs = [Arc.cubic(step.dosed[k], step.after[k], h * first[k], h * last[k]) for k in range(len(system.states))]
    spreads = ca.fabs(system.traced.noise(step.t, step.dosed, step.u, step.p, within=step.middle)) * ca.sqrt(h)
    for name, spread in zip(system.noisy, ca.vertsplit(spreads), strict=False):
        k = system.states.index(name)
        arcs[k] = Arc.near_chord(step.dosed[k], step.after[k], (BROWNIAN_EXCESS + _NOISE_REACH) * spread)
    return arcs


def _ceiling(expression: Arc, starting: ca.SX, ending: ca.SX) -> ca.SX:
    return operate("ADD", expression, Arc.near_chord(starting, ending)).high


def peaks_scan(g: Samples) -> Scan:
    """Carries the highest g seen, the highest that is likely between the samples, the ceiling, and g at the start."""
    seen, possible, ceiling, earlier = g.symbol(), g.symbol(), g.symbol(), g.symbol()
    # A parabola through three samples rises above the highest by an eighth of their bend at most. Allow twice that.
    bend = ca.if_else(g.second, ca.fmax(2 * g.start - earlier - g.end, 0), 0)
    hidden = ca.fmax(g.highest, _only(g.second, earlier)) + 0.25 * bend + _NOISE_REACH * g.spread
    return g.scan(
        [
            (seen, ca.fmax(seen, _only(g.applies, g.highest - _ROUNDING * g.terms))),
            (possible, ca.fmax(possible, _only(g.applies, hidden - _ROUNDING * g.terms))),
            (ceiling, ca.fmax(ceiling, _only(g.applies, g.ceiling - _ROUNDING * g.terms))),
            (earlier, g.start),
        ]
    )


def tolerance_scan(g: Samples) -> Scan:
    """Carries the highest g less the planner's tolerance at that moment, and the largest size of g's terms."""
    gross, largest = g.symbol(), g.symbol()
    # Where g has no constant term, as with a limit of 0, its size on the limit is 0, and that along the path serves.
    on_limit, along_path = g.terms - ca.fabs(g.before), ca.fmax(largest, ca.if_else(g.applies, g.terms, 0))
    size = ca.if_else(on_limit > 1e-9 * g.terms, on_limit, along_path)
    return g.scan([(gross, ca.fmax(gross, _only(g.applies, g.highest - TOLERANCE * size))), (largest, along_path)])


def _only(condition: ca.SX, value: ca.SX) -> ca.SX:
    """`value`, or else minus infinity. In this form half of the work is done once for all lanes."""
    return ca.if_else(condition, value, 0) + ca.if_else(condition, 0, -np.inf)
