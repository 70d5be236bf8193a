"""Draw the tutorial's pictures by running its own code: `python -m analysis.tutorial`."""

import io
import re
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
from PIL import Image

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"
WIDTH = 7.5  # inches
# A block of code, and the picture that follows it, if one does.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.DOTALL | re.MULTILINE)


def save_current_figure(path: Path) -> None:
    """With a palette of 256 colours, to keep the file small."""
    figure, buffer = plt.gcf(), io.BytesIO()
    if figure.get_figwidth() > WIDTH:  # ArviZ's, whose lettering would be too small on a page
        figure.set_size_inches(WIDTH, WIDTH / 3)
        figure.set_layout_engine("constrained")
    figure.savefig(buffer, format="png", dpi=110)
    Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
    plt.close("all")


def main() -> None:
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    with TemporaryDirectory() as folder, chdir(folder):
        for code, picture in BLOCK.findall(PAGE.read_text("utf-8")):
            exec(code, namespace)
            if picture:
                save_current_figure(PAGE.parent / picture)


if __name__ == "__main__":
    main()
