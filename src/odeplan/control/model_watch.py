"""Noticing that the model is wrong: readings that keep falling outside their forecasts."""

from collections.abc import Iterable
from dataclasses import dataclass, field

WRONG_MODEL = "the readings kept falling outside the forecast, so the model is wrong"

_RECENT, _TOO_MANY = 8, 4  # readings of one series; each falls outside about twice in a thousand by chance


@dataclass
class Watch:
    """For each series, whether each of its latest readings fell `outside`."""

    outside: dict[str, list[bool]] = field(default_factory=dict)

    def see(self, name: str, outside: Iterable[bool]) -> None:
        """Take note of new readings, in order of time."""
        self.outside[name] = [*self.outside.get(name, []), *map(bool, outside)][-_RECENT:]

    @property
    def objections(self) -> list[str]:
        """A sentence for each series that now speaks against the model."""
        return [
            f"{sum(recent)} of the last {len(recent)} readings of {name!r} fell outside the forecast, so the model is "
            "wrong and the certificate is void. Improve the model or give it more process noise, and judge it with "
            "`odeplan check`."
            for name, recent in self.outside.items()
            if sum(recent) >= _TOO_MANY
        ]
