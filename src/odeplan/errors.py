"""Every error and warning that odeplan raises. Each message gives the cause and the remedy."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any


class OdeplanError(Exception):
    """Base of all of odeplan's errors."""


class ModelError(OdeplanError):
    """A system, model, problem or option is declared wrongly."""


class DataError(OdeplanError):
    """Numbers or files cannot be used as they are."""


class SolverError(OdeplanError):
    """A numerical method failed, so that there is no result to trust."""


class InfeasibleError(OdeplanError):
    """No plan was found that meets the constraints.

    Attributes:
        constraint: The name of the constraint that is broken most.
        time: Where the least-violating plan breaks it most.
        plan: The least-violating `Plan`, marked as unsafe.
    """

    def __init__(self, message: str, constraint: str, time: float, plan: Any) -> None:
        super().__init__(message)
        self.constraint = constraint
        self.time = time
        self.plan = plan

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.constraint, self.time, self.plan)


class OdeplanWarning(UserWarning):
    """A doubt about a result that was nevertheless returned."""


def warn(message: str) -> None:
    """Issue an `OdeplanWarning` that points at the user's own line."""
    package = str(Path(__file__).parent)
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OdeplanWarning, stacklevel=level)


def suggest(name: object, known: Iterable[str]) -> str:
    """The closing sentences of an error about an unknown name: the nearest known one, and all of them."""
    names = list(known)
    if not names:
        return "None are declared."
    by_lower = {each.lower(): each for each in names}
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    hint = f"Did you mean {by_lower[near[0]]!r}? " if near else ""
    return f"{hint}Use one of: {', '.join(names)}."
