"""Known inputs: functions of time that are smooth between their `times`, and instant doses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from odeplan import checks
from odeplan.checks import Array
from odeplan.dynamics import rounding
from odeplan.errors import DataError, ModelError


def _in_order(
    kind: str, times: ArrayLike, values: Any, label: str, parse: Callable[[Any, str], Array] = checks.vector
) -> tuple[Array, Array]:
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

    def __call__(self, t: ArrayLike) -> Array:
        """The value at `t`, which at a jump is the new value."""
        t = np.asarray(t, dtype=float)
        return self.at(t, np.searchsorted(self.times - rounding.slack(self.times), t, side="right") - 1)

    @property
    def first(self) -> float:
        """The time from which the signal is known."""
        return -np.inf


class _Tabulated(Signal):
    @staticmethod
    def _numbers(values: Any, what: str) -> Array:
        return checks.vector(values, what)

    def __init__(self, times: ArrayLike, values: Any) -> None:
        kind = type(self).__name__
        self.times, self.values = _in_order(kind, times, values, "values", self._numbers)
        if not self.times.size:
            raise DataError(f"{kind} has no points. Give at least one, or a plain number for a constant input.")

    @property
    def first(self) -> float:
        return float(self.times[0])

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


class Ramps(_Tabulated):
    """A known input that is linear between its points and holds its last value. Equal times make a jump."""

    def at(self, t: Array, piece: Array) -> Array:
        following = np.minimum(piece + 1, self.times.size - 1)
        span = self.times[following] - self.times[piece]
        slope = (self.values[following] - self.values[piece]) / np.where(span > 0, span, np.inf)
        return np.where(piece < 0, np.nan, self.values[piece] + slope * (t - self.times[piece]))


class Pulses(Signal):
    """The sum of `size * rate * exp(-rate * (t - time))` over the pulses begun by `t`: a meal."""

    def __init__(self, times: ArrayLike, sizes: ArrayLike, rate: float) -> None:
        self.times, self.sizes = _in_order("Pulses", times, sizes, "sizes")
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

    def __repr__(self) -> str:
        return f"Pulses(times={self.times!r}, sizes={self.sizes!r}, rate={self.rate!r})"


class Constant(Signal):
    """What a plain number stands for."""

    def __init__(self, value: float) -> None:
        self.times, self.value = np.empty(0), value

    def at(self, t: Array, piece: Array) -> Array:
        return np.full_like(t, self.value)


class Doses:
    """Instant additions to a state. The state at `t` holds the doses strictly before `t`."""

    def __init__(self, times: ArrayLike, amounts: ArrayLike) -> None:
        self.times, self.amounts = _in_order("Doses", times, amounts, "amounts")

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
