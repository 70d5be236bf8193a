"""The rate that a pump delivers, from its schedule, its temporary rates and its stops."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odeplan.support.checks import Array


class Temporary(NamedTuple):
    """From `start` until `end` or the next one, the rate is `rate` plus `share` times the scheduled rate."""

    start: float
    end: float
    rate: float = 0.0
    share: float = 0.0


def stops(times: Array, stopped: Array) -> list[Temporary]:
    """The spans from each suspension to the next resumption."""
    spans: list[Temporary] = []
    for index in np.argsort(times, kind="stable"):
        is_open = bool(spans) and spans[-1].end == np.inf
        if stopped[index] and not is_open:
            spans.append(Temporary(times[index], np.inf))
        elif is_open and not stopped[index]:
            spans[-1] = spans[-1]._replace(end=times[index])
    return spans


def delivered(times: Array, rates: Array, *layers: Sequence[Temporary]) -> tuple[Array, Array]:
    """The times at which the delivered rate changes, and the new rates: NaN where they are unknown.

    `times` and `rates` are the schedule. Each of the `layers` overrides what lies below it.
    """
    order = np.argsort(times, kind="stable")
    edges = [edge for layer in layers for span in layer for edge in span[:2] if edge < np.inf]
    nodes = np.unique(np.concatenate([times, edges]))
    rate = np.append(np.nan, rates[order])[np.searchsorted(times[order], nodes, side="right")]
    for layer in filter(None, layers):
        start, end, own, share = np.array(sorted(layer, key=lambda span: span.start)).T
        latest = np.searchsorted(start, nodes, side="right") - 1
        active = (latest >= 0) & (nodes < end[latest])
        rate = np.where(active, own[latest] + np.where(share[latest] == 0, 0, share[latest] * rate), rate)
    before = np.append(np.nan, rate[:-1])
    changes = (rate != before) & ~(np.isnan(rate) & np.isnan(before))
    return nodes[changes], rate[changes]
