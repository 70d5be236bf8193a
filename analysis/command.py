"""The command line of a study that has several parts."""

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from analysis import runner
from analysis.glucose.study import Study
from analysis.saving import save
from odeplan import OdeplanError


def run_parts(
    name: str, description: str | None, reports: Mapping[str, Callable[[Study], str]], arguments: Sequence[str] | None
) -> int:
    """Run the parts that `arguments` ask for, print and store each one's tables, and return the exit status."""
    parser = argparse.ArgumentParser(f"python -m analysis.{name}", description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(reports)} (default: all)")
    parser.add_argument("--patients", type=int, metavar="N", help="in place of each part's own number")
    parser.add_argument("--first-seed", type=int, default=0, metavar="N", help="shifts all seeds, for other patients")
    parser.add_argument("--results", type=Path, default=runner.RESULTS / name, metavar="DIR")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "docs" / "figures", metavar="DIR")
    runner.add_arguments(parser)
    options = vars(parser.parse_args(arguments))
    parts, study = options.pop("parts") or list(reports), Study(**options)
    if unknown := [part for part in parts if part not in reports]:
        parser.error(f"there is no part {unknown[0]!r}. Choose from: {', '.join(reports)}.")
    if study.first_seed < 0 or (study.patients is not None and study.patients < 2):
        parser.error("give a --first-seed of at least 0, and at least 2 --patients.")
    try:
        for part in parts:
            text = f"## {part}\n\n{reports[part](study)}\n"
            save(study.results / f"{part}.md", text)
            print(text, flush=True)
    except OdeplanError as error:
        print(error, file=sys.stderr)
        return 2
    return 0
