"""Nightscout's entries as text without headers: the date, its milliseconds since 1970, glucose, its trend, a device."""

import re
from typing import Any

from odeplan.errors import DataError

_ROW = re.compile(
    r'"?\d{4}-\d\d-\d\dT[^",;\t]+"? *[,;\t] *"?(\d{13})(?:\.\d*)?"? *[,;\t] *"?(\d*)(?:\.0*)?"? *(?:[,;\t].*)?'
)


def parse(text: str) -> list[dict[str, Any]] | None:
    """The entries as Nightscout's JSON has them, or None if the text is not of this kind."""
    if not _ROW.fullmatch(text.lstrip()[:500].partition("\n")[0].strip()):
        return None
    entries = []
    for number, line in enumerate(text.split("\n"), start=1):
        if match := _ROW.fullmatch(line.strip()):
            if match[2]:  # Calibrations are rows without glucose.
                entries.append({"type": "sgv", "date": int(match[1]), "sgv": int(match[2])})
        elif line.strip(",;\t ") and not line.startswith("#"):
            raise DataError(f"Line {number} is no Nightscout entry like the others. Export the file again.")
    return entries
