"""Writes figures into the docs, between the lines `<!-- bench: NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Mapping
from pathlib import Path

PAGES = (
    "README.md",
    "docs/reference/performance.md",
    "docs/reference/algorithms.md",
    "docs/internals/simulation.md",
)
BLOCK = re.compile(r"(<!-- bench: (\S+) -->).*?(<!-- end -->)", re.S)


def write(root: Path, blocks: Mapping[str, str], files: Mapping[str, str]) -> None:
    """Fills those blocks wherever they stand, leaves any others, and replaces whole `files`."""

    def fill(match: re.Match[str]) -> str:
        return f"{match[1]}\n\n{blocks[match[2]]}\n\n{match[3]}" if match[2] in blocks else match[0]

    filled = {page: BLOCK.sub(fill, (root / page).read_text()) for page in PAGES}
    for name, text in {**filled, **files}.items():
        (root / name).write_text(text)
