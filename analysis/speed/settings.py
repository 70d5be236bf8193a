"""The sizes of a run, and which peers take part."""

from dataclasses import dataclass
from importlib.util import find_spec

PEERS = {
    "metropolis": "pymc",
    "demetropolisz": "pymc",
    "nuts": "pymc",
    "pymc-ode": "pymc.ode",
    "nutpie": "nutpie",
    "pints": "pints",
    "pypesto": "pypesto",
    "shooting": "casadi",
    "fatrop": "casadi",
    "do-mpc": "do_mpc",
}
"""Each peer's module."""


@dataclass(frozen=True)
class Settings:
    """By default the sizes at which the targets are stated.

    Attributes:
        draws: Over all four chains.
        peer_seconds: For how long each peer samples after its tuning.
        peer_tuning: The share of its usual tuning that each peer gets.
        intervals: Of the glucose plan. The comparison with do-mpc has `coarse_intervals`.
        without: Peers to leave out.
    """

    repeats: int = 5
    lanes: int = 4096
    draws: int = 40_000
    peer_seconds: float = 8.0
    peer_tuning: float = 1.0
    scenarios: int = 100
    many_scenarios: int = 10_000
    intervals: int = 720
    coarse_intervals: int = 180
    risk: float = 0.001
    plant_scenarios: int = 20
    seed: int = 2718
    without: frozenset[str] = frozenset()

    def reason_to_skip(self, peer: str) -> str:
        """Why `peer` takes no part, or nothing if it does."""
        if peer in self.without:
            return "left out with --without"
        return "" if find_spec(PEERS[peer]) else f"{PEERS[peer]} is not installed: pip install '.[peers]'"


QUICK = Settings(
    repeats=1,
    lanes=256,
    draws=4000,
    peer_seconds=0.5,
    peer_tuning=0.3,
    scenarios=3,
    many_scenarios=200,
    intervals=180,
    risk=0.02,
    plant_scenarios=2,
)
"""Shows that everything runs. Its ratios say nothing about the targets."""
