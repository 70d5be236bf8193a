"""Run the studies of rules, or some of them, and print their tables. A run that was stopped goes on where it was."""

import sys
from collections.abc import Sequence

from analysis.command import run_parts
from analysis.feedback import linear, pendulum, people, reactor

PARTS = {"linear": linear.report, "pendulum": pendulum.report, "people": people.report, "reactor": reactor.report}


def main(arguments: Sequence[str] | None = None) -> int:
    return run_parts("feedback", __doc__, PARTS, arguments)


if __name__ == "__main__":
    sys.exit(main())
