"""Writing a study's results so that a killed run leaves the old file or the new one, and never half of either."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

import odeplan as od

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def save(path: Path, content: str | bytes) -> None:
    """Replace the file at `path`."""
    unfinished = path.with_name(f".{os.getpid()}-{path.name}")
    try:
        unfinished.write_bytes(content.encode() if isinstance(content, str) else content)
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        raise od.DataError(f"Cannot write {path}: {error.strerror}. Make room, or choose another folder.") from error


def save_figure(path: Path, figure: "Figure", dpi: int) -> None:
    """Replace the PNG file at `path`."""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=dpi)
    save(path, image.getvalue())
