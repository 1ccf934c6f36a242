import sys
from pathlib import Path

SEEDS = [
    "model: m\noutput: o\ncalib: [a, b]\nmethod: prune\nsparsity: 2:4\nrefine: yes\nseed: 3\n",
    "Memory: 1.5GiB\ntime_limit: 1-02:03:04\ncheckpoint-every: 15m\nsparsity: 50%\nbits: 2.5e0\n",
    "matrices:\n  - &first {match: '*.q_proj.*', method: dense}\n  - *first\n  - match: x\n    dim: 4\n",
    '---\ninclude: [job.yaml]\nprompt: |\n  Once\n  upon\ntask:\n  - "rte=\\u00e9"\n...\n',
]
for number, seed in enumerate(SEEDS):
    for encoding in ("utf-8", "utf-16"):
        Path(sys.argv[1], f"job-{number}-{encoding}").write_text(seed, encoding)
