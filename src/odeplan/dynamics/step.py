"""One integration step as a symbolic expression. Inference, planning and `simulate` all build on this one."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import casadi as ca

from odeplan.dynamics.system import System
from odeplan.kernels.scan import Root

STAGES = {"rk4": (0.0, 1 / 2, 1.0), "radau": (0.0, 1 / 3, 1.0)}
"""Where in a step each method needs the inputs."""

_RADAU = ca.DM([[5 / 12, -1 / 12], [3 / 4, 1 / 4]])
_UNDERFLOW = 1e-290  # states that have decayed below this are about to lose their digits

Vector = TypeVar("Vector", bound=Any)


def rk4(slope: Callable[[int, Vector], Vector], x: Vector, h: Any) -> Vector:
    """The classical Runge-Kutta step. `slope(stage, x)` is the derivative at the start (0), middle (1) or end (2)."""
    k1 = slope(0, x)
    k2 = slope(1, x + h / 2 * k1)
    k3 = slope(1, x + h / 2 * k2)
    k4 = slope(2, x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def radau(slope: Callable[[int, ca.SX], ca.SX], x: ca.SX, h: ca.SX) -> tuple[ca.SX, Root, ca.SX]:
    """The two-stage Radau IIA step, which is L-stable and of order 3.

    Returns the next state, Newton's iteration for the stages, and their residual. The next state is one more Newton
    step from the solved stages, so that its first derivatives are those of the implicit function.
    """
    stages = ca.SX.sym("stage", x.numel(), 2)
    slopes = ca.horzcat(slope(1, stages[:, 0]), slope(2, stages[:, 1]))
    value, guess = ca.vec(stages), ca.vertcat(x, x)
    residual = value - guess - h * ca.vec(slopes @ _RADAU.T)
    correction = _eliminate(ca.jacobian(residual, value), residual)
    # One more step follows, and Newton's method doubles the digits, so six are enough here.
    scale = ca.fabs(value) + ca.fabs(guess) + 1e-9 * ca.mmax(ca.fabs(value)) + _UNDERFLOW
    unsettled = ca.sum1(ca.fabs(correction) > 1e-6 * scale)
    improved = value - correction
    return improved[x.numel() :], Root(value, guess, improved, unsettled == 0), residual


def _eliminate(matrix: ca.SX, right: ca.SX) -> ca.SX:
    """Solve by Gaussian elimination without pivoting, which suits I - h A ⊗ J and keeps its sparsity."""
    size = right.numel()
    rows = [ca.horzsplit(ca.horzcat(matrix[k, :], right[k])) for k in range(size)]
    for k in range(size):
        inverse = 1 / rows[k][k]
        rows[k] = [entry * inverse for entry in rows[k]]
        for i in range(size):
            if i != k and not rows[i][k].is_zero():
                factor = rows[i][k]
                rows[i][k + 1 :] = [a - factor * b for a, b in zip(rows[i][k + 1 :], rows[k][k + 1 :], strict=True)]
    return ca.vertcat(*(row[size] for row in rows))


class Step:
    """The symbols of one step of `system`, and what follows from them.

    Attributes:
        x, p: The state at the node, before its doses, and the parameters.
        row: A row of `Grid.rows`, which holds `t`, `h` and the known inputs and doses.
        shock: Standard normal numbers, one for each noisy state.
        chosen: The values of the `controls`. One that names an input adds to it. One that names a state is a dose,
            which is given where `begins` is 1.
        u, u_within, u_end: All inputs at the method's three `STAGES`: the node, within the step, and at its end.
        middle: The time in the middle of the step, which decides the branch of every switch on the time alone.
        dosed, after: The state after the node's doses, and at the next node.
        quantities: The states and outputs at the node.
        root, residual: For an implicit method, the iteration for its stages and the equations that they solve.
    """

    def __init__(self, system: System, controls: Sequence[str] = ()) -> None:
        states, inputs = len(system.states), len(system.inputs)
        self.x, self.p = ca.SX.sym("x", states), ca.SX.sym("p", len(system.params))
        self.shock = ca.SX.sym("shock", len(system.noisy))
        self.chosen, self.begins = ca.SX.sym("chosen", len(controls)), ca.SX.sym("begins")
        self.t, self.h, white = ca.SX.sym("t"), ca.SX.sym("h"), ca.SX.sym("white")
        known, dose = ca.SX.sym("known", inputs, 3), ca.SX.sym("dose", states)
        self.row = ca.vertcat(self.t, self.h, white, ca.vec(known), dose)

        def placed(values: ca.SX, names: Sequence[str], among: Sequence[str]) -> ca.SX:
            return ca.vertcat(ca.SX(0, 1), *(values[names.index(name)] if name in names else 0 for name in among))

        u = [ca.vec(known)[k * inputs : (k + 1) * inputs, :] for k in range(3)]
        u = [each + placed(self.chosen, controls, system.inputs) for each in u]
        (self.u, self.u_within, self.u_end), self.middle = u, self.t + self.h / 2
        self.dosed = self.x + (dose + self.begins * placed(self.chosen, controls, system.states))
        self.quantities = ca.vertcat(self.x, system.traced.outputs(self.t, self.x, self.u, self.p))

        # The noise acts as a force that is constant over the step. Taking its size at the start makes it Itô's.
        diffusion = system.traced.noise(self.t, self.dosed, self.u, self.p, within=self.middle)
        force = placed(diffusion * (white * self.shock), system.noisy, system.states)

        def slope(stage: int, x: ca.SX) -> ca.SX:
            t = self.t + STAGES[system.method][stage] * self.h
            return system.traced.dynamics(t, x, u[stage], self.p, within=self.middle) + force

        self.root: Root | None = None
        self.residual = ca.SX(0, 1)
        if system.method == "radau":
            self.after, self.root, self.residual = radau(slope, self.dosed, self.h)
        else:
            self.after = rk4(slope, self.dosed, self.h)
