"""The mean, the worst case and the conditional value at risk are all the mean of a costliest share, the tail."""

import numpy as np

from odeplan.support.checks import Array


def tail_weights(costs: Array, tail: float) -> Array:
    """The weights whose product with `costs` is the mean of the costliest share `tail`; 0 stands for the worst one."""
    count = max(tail * len(costs), 1.0)
    weights = np.empty(len(costs))
    weights[np.argsort(-costs, kind="stable")] = np.clip(count - np.arange(len(costs)), 0, 1) / count
    return weights
