"""The last lines of scripts/run-tests, from the JUnit reports that its arguments name."""

import re
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

_P4_TOOLS = re.compile(r"p4c|bmv2|simple_switch", re.IGNORECASE)


def summary(reports):
    """A lane that left no report counts as one failure."""
    lost = [report for report in reports if not report.exists()]
    passed, failed, reasons, folders = 0, len(lost), Counter(), Counter()
    for report in sorted(set(reports) - set(lost)):
        for case in ElementTree.parse(report).iter("testcase"):
            if case.find("failure") is not None or case.find("error") is not None:
                failed += 1
            elif (skip := case.find("skipped")) is None:
                passed += 1
            elif _P4_TOOLS.search(skip.get("message")):
                folders["/".join(case.get("classname").split(".")[:2])] += 1
            else:
                reasons[skip.get("message")] += 1
    for report in lost:
        yield f"The lane {report.stem!r} ended without a report"
    for reason, count in reasons.most_common():
        yield f"Skipped {count}: {reason}"
    if folders:
        where = ", ".join(f"{count} in {folder}" for folder, count in folders.most_common())
        yield f"Skipped {folders.total()} for lack of p4c or BMv2: {where}"
    yield f"{passed} passed, {failed} failed, {reasons.total() + folders.total()} skipped"


if __name__ == "__main__":
    print(*summary(list(map(Path, sys.argv[1:]))), sep="\n")
