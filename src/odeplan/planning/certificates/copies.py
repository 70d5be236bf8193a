"""Knowing a draw again after its numbers were rounded, as in a table written with six digits."""

import numpy as np
from scipy.spatial import KDTree

from odeplan.support.checks import Array

_JITTER = 1e-10  # of a column's spread, which arithmetic such as a change of units may add
_MOST_DIGITS = 13
_FEWEST = 20  # numbers from which it can be told that they were rounded, and not merely chosen round
_BY_CHANCE = 0.1  # the share of fresh draws that may be mistaken for copies


def copies(rows: Array, originals: Array) -> Array:
    """For each of `rows`, whether it is one of `originals` but for the rounding of either.

    Where the numbers are so coarse that fresh draws would often pass for copies too, none is reported.
    """
    found, finite = np.zeros(len(rows), dtype=bool), np.isfinite(rows).all(axis=1)
    if not finite.any() or not len(originals):
        return found
    rows, scaled, chance = rows[finite], [], float(len(originals))
    for column, original in zip(rows.T, originals.T, strict=True):
        both = np.append(column, original)
        spread = float(np.subtract(*np.quantile(both, [0.9, 0.1])))
        if spread > 1e-9 * np.abs(both).max():  # a fixed number tells no draw from another
            decimals = np.minimum(_decimals(column, both), _decimals(original, both))
            chance *= min(np.median(10.0**-decimals) / spread + 2 * _JITTER, 1)
            scaled.append(_rounded(both, decimals) / (_JITTER * spread))
    if scaled and chance < _BY_CHANCE:
        points = np.column_stack(scaled)
        distance, _ = KDTree(points[len(rows) :]).query(points[: len(rows)], p=np.inf, distance_upper_bound=1)
        found[finite] = np.isfinite(distance)
    return found


def _decimals(column: Array, values: Array) -> Array:
    """To how many decimals each of `values` would be rounded if it were written like `column`; infinite for none."""
    decimals = np.full(len(values), np.inf)
    if len(column) >= _FEWEST:
        own, others = _exponents(column), _exponents(values)
        for digits in range(_MOST_DIGITS, 0, -1):
            for in_column, in_values in ((digits - 1 - own.max(),) * 2, (digits - 1 - own, digits - 1 - others)):
                if (np.abs(_rounded(column, in_column) - column) <= 2 * np.spacing(np.abs(column))).all():
                    decimals = np.minimum(decimals, in_values)
    return decimals


def _exponents(values: Array) -> Array:
    return np.floor(np.log10(np.maximum(np.abs(values), 1e-250)))


def _rounded(values: Array, decimals: Array) -> Array:
    factor = 10.0 ** np.where(np.isfinite(decimals), decimals, 0)
    return np.where(np.isfinite(decimals), np.rint(values * factor) / factor, values)
