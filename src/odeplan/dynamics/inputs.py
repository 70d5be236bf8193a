"""Known inputs: functions of time that are smooth between their `times`, and instant doses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NoReturn, overload

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from odeplan.dynamics import rounding
from odeplan.dynamics.symbols import UNKNOWN, is_nan
from odeplan.errors import DataError, ModelError
from odeplan.support import checks
from odeplan.support.checks import Array

_MOST_SYMBOLIC = 500  # times of a signal that is called on a symbol; each adds to the kernel


def require_plain(values: Any, what: str) -> None:
    """Refuse PyMC variables and the symbols of a traced function where only known numbers will do."""
    listed = isinstance(values, list | tuple) or (
        isinstance(values, np.ndarray) and values.dtype == object and values.ndim
    )
    if any(hasattr(each, "owner") or isinstance(each, ca.SX) for each in (values if listed else [values])):
        raise DataError(
            f"{what} must be known numbers, not PyMC variables or symbols. Make the unknown a parameter of the system. "
            "For an unknown amount, multiply by it in the dynamics: the input, or the flow out of the dosed state. "
            "For an unknown lag, call od.Steps or od.Pulses on t - p.lag there, or let the dose pass a chain of states."
        )


def _in_order(
    kind: str, times: ArrayLike, values: Any, label: str, parse: Callable[[Any, str], Array] = checks.vector
) -> tuple[Array, Array]:
    require_plain(times, f"{kind} times")
    require_plain(values, f"{kind} {label}")
    at, given = checks.vector(times, f"{kind} times"), parse(values, f"{kind} {label}")
    if at.size != given.size:
        raise DataError(f"{kind} has {at.size} times but {given.size} {label}. Give one for each time.")
    at = rounding.unified(at)
    order = np.argsort(at, kind="stable")
    return at[order], given[order]


class Signal(ABC):
    """A function of time whose only jumps and kinks are at `times`."""

    times: Array

    @abstractmethod
    def at(self, t: Array, piece: Array) -> Array:
        """The value at `t` of the smooth piece that begins at `times[piece]`; piece -1 precedes them all."""

    @abstractmethod
    def _expression(self, t: ca.SX) -> ca.SX:
        """The value at a symbol. Its comparisons are switches like any other, which `switches` finds on the tape."""

    @overload
    def __call__(self, t: ArrayLike) -> Array: ...

    @overload
    def __call__(self, t: ca.SX) -> ca.SX: ...

    def __call__(self, t: Any) -> Any:
        """The value at `t`, which at a jump is the new value. In a traced function, `t` may be any expression."""
        if isinstance(t, np.ndarray) and t.dtype == object:
            return np.frompyfunc(self, 1, 1)(t)
        if isinstance(t, ca.SX):
            what = f"A {type(self).__name__} that is called on a symbol"
            if self.times.size > _MOST_SYMBOLIC:
                raise ModelError(
                    f"{what} has {self.times.size} times, and may have {_MOST_SYMBOLIC}. "
                    "Declare it as an input of the system, which may have any number."
                )
            # A NaN fails every comparison, and would pass for a time after the last.
            as_input(self, what)  # which refuses a limit that is lifted at times
            return self._expression(t) + ca.if_else(is_nan(t), t, 0)
        if hasattr(t, "owner"):
            raise ModelError(
                f"A {type(self).__name__} cannot be called on a PyMC variable. Make that variable a parameter, and "
                "call the signal in the system's dynamics or outputs."
            )
        t = np.asarray(t, dtype=float)
        return self.at(t, np.searchsorted(self.times - rounding.slack(self.times), t, side="right") - 1)

    @property
    def first(self) -> float:
        """The time from which the signal is known."""
        return -np.inf

    def moved(self, times: Array) -> "Signal":
        """The same signal, on times that differ from its own by rounding. Any that are then equal count as such."""
        return self

    def _by_piece(self, t: ca.SX, *tables: Array) -> list[ca.SX]:
        """Each table's entry for the piece in which `t` lies. The first piece also serves before it begins."""
        earlier = [0, *(t < time for time in self.times[1:].tolist()), 1]
        # Exactly one factor is 1. Such a sum compiles far faster than a chain of choices.
        inside = [until - since for since, until in pairwise(earlier)]
        return [sum((a * b for a, b in zip(inside, table.tolist(), strict=True)), ca.SX(0)) for table in tables]

    def _no_arithmetic(self, *other: Any) -> NoReturn:
        raise ModelError(
            f"A {type(self).__name__} is a function of time, and takes no arithmetic. Declare each signal as an input "
            "of its own and combine them in the dynamics, or call it there: first(t) + 2 * second(t)."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _no_arithmetic
    __truediv__ = __rtruediv__ = __neg__ = _no_arithmetic


class _Tabulated(Signal):
    @staticmethod
    def _numbers(values: Any, what: str) -> Array:
        return checks.vector(values, what)

    def __init__(self, times: ArrayLike, values: Any) -> None:
        kind = type(self).__name__
        self.times, self.values = _in_order(kind, times, values, "values", self._numbers)
        self._as_listed = np.argsort(np.argsort(rounding.unified(checks.vector(times, kind)), kind="stable"))
        if not self.times.size:
            raise DataError(f"{kind} has no points. Give at least one, or a plain number for a constant input.")

    @property
    def first(self) -> float:
        return float(self.times[0])

    def moved(self, times: Array) -> Signal:
        if np.array_equal(times, self.times):
            return self
        return type(self)(times[self._as_listed], self.values[self._as_listed])

    def _expression(self, t: ca.SX) -> ca.SX:
        value, earlier = self._from_first(t), t < self.first
        # Off before the first time, or as at the first time? Only where that value is 0 is there nothing to guess.
        return ca.if_else(earlier, UNKNOWN if self.values[0] else 0, value)

    @abstractmethod
    def _from_first(self, t: ca.SX) -> ca.SX:
        """The value at a symbol, from the first time on."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}(times={self.times!r}, values={self.values!r})"


class Steps(_Tabulated):
    """Holds each value from its time until the next. Of equal times, the last one holds.

    In a limit, `None` or `inf` among the values means that there is no limit during that time.
    """

    @staticmethod
    def _numbers(values: Any, what: str) -> Array:
        if isinstance(values, list | tuple) or getattr(values, "dtype", None) == np.dtype(object):
            values = [np.inf if each is None else each for each in values]
        return checks.vector(values, what, infinite=True)

    def at(self, t: Array, piece: Array) -> Array:
        return np.where(piece < 0, np.nan, self.values[piece])

    def _from_first(self, t: ca.SX) -> ca.SX:
        return self._by_piece(t, self.values)[0]


class Ramps(_Tabulated):
    """A known input that is linear between its points and holds its last value. Equal times make a jump."""

    @property
    def _slopes(self) -> Array:
        spans = np.diff(self.times, append=self.times[-1])
        return np.diff(self.values, append=self.values[-1]) / np.where(spans > 0, spans, np.inf)

    def at(self, t: Array, piece: Array) -> Array:
        return np.where(piece < 0, np.nan, self.values[piece] + self._slopes[piece] * (t - self.times[piece]))

    def _from_first(self, t: ca.SX) -> ca.SX:
        value, slope, begin = self._by_piece(t, self.values, self._slopes, self.times)
        return value + slope * (t - begin)


class Pulses(Signal):
    """The sum of `size * rate * exp(-rate * (t - time))` over the pulses begun by `t`: a meal."""

    def __init__(self, times: ArrayLike, sizes: ArrayLike, rate: float) -> None:
        self.times, self.sizes = _in_order("Pulses", times, sizes, "sizes")
        require_plain(rate, "Pulses rate")
        self.rate = checks.positive(rate, "Pulses rate")
        # All pulses decay alike, so the sum just after each one describes the whole piece that follows.
        self._peaks = self.sizes * self.rate
        for index, decay in enumerate(np.exp(-self.rate * np.diff(self.times))):
            self._peaks[index + 1] += decay * self._peaks[index]

    def at(self, t: Array, piece: Array) -> Array:
        if not self.times.size:
            return np.zeros_like(t)
        elapsed = np.maximum(t - self.times[piece], 0)
        return np.where(piece < 0, 0.0, self._peaks[piece] * np.exp(-self.rate * elapsed))

    def _expression(self, t: ca.SX) -> ca.SX:
        if not self.times.size:
            return ca.SX.zeros(t.shape)
        (peak, begin), begun = self._by_piece(t, self._peaks, self.times), ca.logic_not(t < float(self.times[0]))
        return begun * peak * ca.exp(-self.rate * begun * (t - begin))

    def __repr__(self) -> str:
        return f"Pulses(times={self.times!r}, sizes={self.sizes!r}, rate={self.rate!r})"


class Constant(Signal):
    """What a plain number stands for."""

    def __init__(self, value: float) -> None:
        self.times, self.value = np.empty(0), value

    def at(self, t: Array, piece: Array) -> Array:
        return np.full_like(t, self.value)

    def _expression(self, t: ca.SX) -> ca.SX:
        return ca.SX(self.value)


class Doses:
    """Instant additions to a state. The state at `t` holds the doses strictly before `t`."""

    def __init__(self, times: ArrayLike, amounts: ArrayLike) -> None:
        self.times, self.amounts = _in_order("Doses", times, amounts, "amounts")

    def __call__(self, t: Any) -> NoReturn:
        raise ModelError(
            "Doses have no value at a time, since they add to a state at once. Pass them as "
            "doses={state: Doses(...)}, or use od.Pulses for a rate that can be called on t."
        )

    def _no_arithmetic(self, *other: Any) -> NoReturn:
        raise ModelError(
            "Doses take no arithmetic. List all times and amounts in one Doses, where equal times add up. "
            "For an unknown share, make it a parameter that multiplies the flow out of the dosed state."
        )

    __add__ = __radd__ = __mul__ = __rmul__ = __truediv__ = _no_arithmetic

    def __repr__(self) -> str:
        return f"Doses(times={self.times!r}, amounts={self.amounts!r})"


def as_signal(value: Any, what: str) -> Signal:
    """`value` itself if it is a signal, or the constant that a number stands for."""
    if isinstance(value, Signal):
        return value
    if isinstance(value, Doses):
        raise ModelError(f"{what} is Doses, which add to a state. Pass them as doses={{state: Doses(...)}}.")
    if callable(value) or np.ndim(value) or hasattr(value, "owner"):
        raise ModelError(
            f"{what} must be a number, Steps, Ramps or Pulses, not {type(value).__name__}. "
            "Write any other function of t into the dynamics, and make an unknown amount a parameter."
        )
    return Constant(checks.number(value, what))


def as_input(value: Any, what: str) -> Signal:
    """The signal of a model's input, which has a value at all times."""
    signal = as_signal(value, what)
    if isinstance(signal, Steps) and (gaps := signal.times[np.isinf(signal.values)]).size:
        raise DataError(
            f"{what} is None or infinite from t = {gaps[0]:g}, which only a limit may be. "
            "Give a number there, such as 0 for an input that is off."
        )
    return signal


def as_limit(value: Any, what: str, none: float) -> Signal | None:
    """The signal of a limit, which is `none` (-inf below, inf above) wherever there is no limit; None if always."""
    if value is None or (np.isscalar(value) and value == none):
        return None
    signal = as_signal(value, what)
    if not isinstance(signal, Steps) or np.isfinite(signal.values).all():
        return signal
    if none > 0 and (never := signal.times[signal.values == -np.inf]).size:
        raise ModelError(
            f"{what} has the upper limit -inf from t = {never[0]:g}, which nothing can keep. Use None for no limit."
        )
    return Steps(signal.times, np.where(np.isinf(signal.values), none, signal.values))
