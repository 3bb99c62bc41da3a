"""What SLURM writes into a log when it ends a job or a step of one.

An exit code cannot tell: srun exits with 1 when its task runs out of memory.
"""

import os
import re
from pathlib import Path
from typing import NamedTuple

OUT_OF_MEMORY = "activerel: the run is out of memory"
_TAIL_BYTES = 2**20
# By the state that SLURM gives such a job. A step that is merely cancelled may have aborted itself.
_PATTERNS = {
    "OUT_OF_MEMORY": rf"Detected \d+ oom.kill event|: tasks? [\d,-]+: Out Of Memory|{OUT_OF_MEMORY}"
    r"|Exceeded (job|step) memory limit(?! at some point)|exceeded (virtual )?memory limit \(\d+ > \d+\)",
    "TIMEOUT": r"CANCELLED AT \S+ DUE TO TIME LIMIT",
    "PREEMPTED": r"CANCELLED AT \S+ DUE TO (PREEMPTION|JOB REQUEUE)",
    "NODE_FAIL": r"CANCELLED AT \S+ DUE TO NODE FAILURE|srun: error: Node failure on"
    r"|UNCORRECTABLE MEMORY ERROR AT",
    "CANCELLED": r"\*\*\* JOB \d+ ON \S+ CANCELLED AT",
}


class Notice(NamedTuple):
    """The state that a log tells of, and the words that do."""

    state: str
    words: str


def notice_in(text: str) -> Notice | None:
    for state, pattern in _PATTERNS.items():
        if found := re.search(pattern, text):
            return Notice(state, found[0])
    return None


def notice_in_log(path: Path) -> Notice | None:
    if not path.is_file():
        return None
    with path.open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
        return notice_in(log.read().decode(errors="replace"))
