"""Numbers, lines and tables for the reports. Names come from outside, so all text is escaped."""

from collections.abc import Iterable, Sequence


def duration(seconds: float) -> str:
    """Three digits and a unit."""
    for size, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "us")):
        if (value := seconds / size) >= 1:
            return f"{value:.{(value < 100) + (value < 10)}f} {unit}"
    return f"{seconds * 1e9:.0f} ns"


def share(part: float, whole: float) -> str:
    return f"{part / whole if whole else 0:.0%}"


def count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def plain(line: str) -> str:
    """Spells out what a terminal would act on."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in line)


def markup(line: str) -> str:
    # Imported late, to keep `import rlock` quick.
    from html import escape

    return escape(plain(line))


# A notebook typesets what stands between dollar signs, except under these classes.
_NO_MATH = "tex2jax_ignore mathjax_ignore"

# Each cell is a sequence of lines.
Row = Sequence[Sequence[str]]


def page(head: str, columns: Sequence[str], rows: Iterable[Row], notes: Iterable[str]) -> str:
    def row(tag: str, cells: Row) -> str:
        start = f'<{tag} style="text-align: left; vertical-align: top"><code style="all: unset">'
        inner = (f"{start}{'<br>'.join(map(markup, cell))}</code></{tag}>" for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    body = "".join(row("td", cells) for cells in rows)
    header = row("th", [[column] for column in columns])
    table = f"<table><thead>{header}</thead><tbody>{body}</tbody></table>" if body else ""
    foot = "".join(f"<p>{markup(note)}</p>" for note in notes)
    return f'<div class="{_NO_MATH}"><p>{markup(head)}</p>{table}{foot}</div>'
