"""The manual's tables of the baseline.

Each stands between `<!-- scorecard: PARTS -->` and `<!-- end -->`. One part has a line for each problem.
With a semicolon after or between them, each part has a line.
"""

import re
from collections.abc import Sequence

from benchmarks import runner
from benchmarks.runner import Row
from benchmarks.scorecard.figures import summary

DOCS = runner.HERE.parent / "docs"
_TABLE = re.compile(r"(<!-- scorecard: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def with_tables(page: str, rows: Sequence[Row]) -> str:
    def filled(match: re.Match[str]) -> str:
        parts = [name.strip() for name in match[2].split(";") if name.strip()]
        if unknown := set(parts) - {row["part"] for row in rows}:
            raise ValueError(f"The baseline has no part {min(unknown)!r}.")
        chosen = [row for row in rows if row["part"] in parts]
        header, lines = summary(chosen, "part" if ";" in match[2] else "problem")
        used = [place for place in range(len(header)) if any(line[place] for line in lines)]
        table = [[line[place] for place in used] for line in (header, ["---"] * len(header), *lines)]
        return "\n".join([match[1], *map(runner.markdown_line, table), "", match[3]])

    return _TABLE.sub(filled, page)


def write_tables(rows: Sequence[Row]) -> None:
    for path in DOCS.rglob("*.md"):
        page = path.read_text(encoding="utf-8")
        if (filled := with_tables(page, rows)) != page:
            path.write_text(filled, encoding="utf-8")
