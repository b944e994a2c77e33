"""Markdown that also lines up in a terminal."""

from collections.abc import Sequence


def table(header: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Columns are aligned to the right, except for those in `left`."""
    widths = [max(3, *map(len, column)) for column in zip(header, *rows, strict=True)]

    def line(cells: Sequence[str]) -> str:
        padded = (
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(cells, widths, strict=True))
        )
        return f"| {' | '.join(padded)} |"

    rule = ["-" * (width - 1) + ("-" if i in left else ":") for i, width in enumerate(widths)]
    return "\n".join(map(line, [header, rule, *rows]))


def figure(value: float) -> str:
    """Three significant digits, and no exponent for a large number."""
    return f"{value:.0f}" if value >= 99.95 else f"{value:#.3g}"


def ratio(value: float | None) -> str:
    return "-" if value is None else f"{value:.2f}" if value >= 0.1 else f"{value:.3f}"


def at_cpu(multiple: float | None) -> str:
    """Follows a ratio."""
    return f" at {ratio(multiple)}x the CPU" if multiple else ""


def error_text(error: float, tolerance: float) -> str:
    """A prediction's relative error, in bold if it is a miss."""
    return f"{error:+.0%}" if abs(error) <= tolerance else f"**{error:+.0%}**"
