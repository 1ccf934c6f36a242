import sys
from pathlib import Path

from test_corpus import REFUSED, SAME_TEXT

for number, contents in enumerate([*SAME_TEXT.values(), *REFUSED.values()]):
    Path(sys.argv[1], f"corpus-{number}").write_bytes(
        contents.encode() if isinstance(contents, str) else contents
    )
