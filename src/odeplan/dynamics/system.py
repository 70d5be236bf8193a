"""What the user declares: dx = f(t, x, u, p) dt + noise(t, x, u, p) dW, and outputs of the same arguments."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from odeplan.dynamics.tracing import Expression, Symbols, Traced, trace
from odeplan.errors import ModelError, warn
from odeplan.support import checks

Equations = Callable[[Expression, Symbols, Symbols, Symbols], Mapping[str, Expression]]
_RESERVED = ("time", "scenario")


class Functions(NamedTuple):
    """A system's functions as they were traced."""

    dynamics: Traced
    outputs: Traced
    noise: Traced


class System:
    """An ODE with named states, parameters and inputs.

    The functions are called once, on symbols, so they use arithmetic and NumPy or CasADi functions.

    Args:
        dynamics: `dynamics(t, x, u, p)` returns each state's derivative by name.
        states, params, inputs: The names in `x`, `p` and `u`.
        outputs: `outputs(t, x, u, p)` returns further named quantities.
        step: The longest integration step.
        method: `"rk4"`, or the implicit `"radau"` (Radau IIA of order 3) for stiff systems.
        noise: `noise(t, x, u, p)` returns the diffusion of chosen states: the standard deviation that each gains
            in one unit of time, from Wiener processes of their own (in Itô's sense).

    Attributes:
        quantities: What a path holds: the names of the states, and then of the outputs.
        noisy: The names of the states that have noise.
    """

    def __init__(
        self,
        dynamics: Equations,
        *,
        states: Iterable[str],
        params: Iterable[str] = (),
        inputs: Iterable[str] = (),
        outputs: Equations | None = None,
        step: float,
        method: str = "rk4",
        noise: Equations | None = None,
    ) -> None:
        self.states = _names(states, "states")
        self.params = _names(params, "params")
        self.inputs = _names(inputs, "inputs")
        self.step = checks.positive(step, "step")
        self.method = checks.choice(method, ("rk4", "radau"), "method")
        if not self.states:
            raise ModelError("states is empty. Name at least one state.")
        arguments = {"x": self.states, "u": self.inputs, "p": self.params}
        self.traced = Functions(
            trace(dynamics, "dynamics", arguments, arrange=self._derivatives),
            trace(outputs, "outputs", arguments),
            trace(noise, "noise", arguments, arrange=self._diffusions),
        )
        self.outputs, self.noisy = self.traced.outputs.names, self.traced.noise.names
        self.quantities = self.states + self.outputs
        if not isinstance(dynamics, Traced) and (instants := self.traced.dynamics.switches.instants):
            warn(
                f"dynamics() tests whether t equals {instants[0]:g}, which holds for no length of time. "
                "For an instant addition use od.Doses, and for a window (t >= begin) & (t < end)."
            )
        _names(self.states + self.outputs + self.inputs, "states, outputs and inputs")
        for name in _RESERVED:
            if name in self.states + self.outputs + self.inputs:
                raise ModelError(
                    f"{name!r} labels an axis of every result. Give the state, output or input another name."
                )

    def _derivatives(self, returned: Mapping[str, Any]) -> Mapping[str, Any]:
        given = checks.named(returned, self.states, "the result of dynamics()", complete=False)
        for name in self.states:
            if name not in given:
                raise ModelError(
                    f"dynamics() returned no derivative for state {name!r}. "
                    f"Return one for each of: {', '.join(self.states)}."
                )
        return given

    def _diffusions(self, returned: Mapping[str, Any]) -> Mapping[str, Any]:
        return checks.named(returned, self.states, "the result of noise()", complete=False)

    def __repr__(self) -> str:
        return f"System(states={self.states}, params={self.params}, inputs={self.inputs}, step={self.step:g})"


def integration_key(system: System) -> str:
    """Equal for systems that integrate alike on a given grid."""
    noisy = [system.states.index(name) for name in system.noisy]
    return repr((system.method, noisy, [each.tape.key for each in system.traced]))


def refines_alike(system: System) -> bool:
    """Whether a step's shock, held over its parts, gives the same path. Noise that grows with a state does not."""
    noise = system.traced.noise.tape
    return not any(argument == 1 for at in sum(noise.results, ()) for argument, _ in noise.leaves[at])


def require_system(system: Any) -> System:
    """`system`, if it is one."""
    if not isinstance(system, System):
        raise ModelError(f"system is a {type(system).__name__}. Wrap the dynamics in od.System(...).")
    return system


def _names(given: Iterable[str], what: str) -> tuple[str, ...]:
    if isinstance(given, str | set) or not isinstance(given, Iterable):
        raise ModelError(f"{what} is {given!r}. Pass a list of names.")
    names = tuple(given)
    for index, name in enumerate(names):
        if not isinstance(name, str) or not name or name.startswith("_") or "/" in name:
            raise ModelError(f"{what} has the name {name!r}. Use text with no '/' and no leading underscore.")
        if name in names[:index]:
            raise ModelError(f"{what} has {name!r} twice. Give each its own name.")
    return names
