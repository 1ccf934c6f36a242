"""Prints how many tests passed, failed and were skipped in JUnit files. A missing file is one failure."""

import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

counts = Counter()
for path in map(Path, sys.argv[1:]):
    if not path.exists():
        counts["failed"] += 1
        continue
    for case in ElementTree.parse(path).iter("testcase"):
        tags = {child.tag for child in case}
        counts["failed" if tags & {"failure", "error"} else "skipped" if "skipped" in tags else "passed"] += 1
print(f"{counts['passed']} passed, {counts['failed']} failed, {counts['skipped']} skipped")
