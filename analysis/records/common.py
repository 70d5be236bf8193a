"""What the studies of real records share: their command line, and where their figures go."""

import argparse
from pathlib import Path

ROOT = Path(__file__).parents[2]
FIGURES, RESULTS = ROOT / "docs" / "figures", ROOT / "analysis" / "results" / "records"


def parser(description: str | None, folder: str) -> argparse.ArgumentParser:
    """The flags `--data`, for the data set that is by default in `folder`, and `--seed`."""

    def existing(text: str) -> Path:
        if not Path(text).is_dir():
            raise argparse.ArgumentTypeError(f"{text} is no folder. The manual names the source of the data.")
        return Path(text)

    found = argparse.ArgumentParser(description=description)
    default = str(ROOT.parent / "shared" / "data" / folder)
    found.add_argument("--data", type=existing, default=default, metavar="DIR", help="the data set's folder")
    found.add_argument("--seed", type=int, default=0)
    return found
