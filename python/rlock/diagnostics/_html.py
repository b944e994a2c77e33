"""A report as a table for a notebook. Names come from outside, so all text is escaped."""

from collections.abc import Iterable, Sequence

from .. import _rlock

# A notebook typesets what stands between dollar signs, except under these classes.
_NO_MATH = "tex2jax_ignore mathjax_ignore"

# Each cell is a sequence of lines.
Row = Sequence[Sequence[str]]


def _markup(line: str) -> str:
    # Imported late, to keep `import rlock` quick.
    from html import escape

    return escape(_rlock.escape(line))


def page(columns: Sequence[str], rows: Iterable[Row], text: str, summary: Iterable[str]) -> str:
    """The `summary`, the table, and the whole `text` folded away; with no rows, only the text."""

    def row(tag: str, cells: Row) -> str:
        start = f'<{tag} style="text-align: left; vertical-align: top"><code style="all: unset">'
        inner = (f"{start}{'<br>'.join(map(_markup, cell))}</code></{tag}>" for cell in cells)
        return f"<tr>{''.join(inner)}</tr>"

    content = "<pre>{}</pre>".format("\n".join(map(_markup, text.split("\n"))))
    if body := "".join(row("td", cells) for cells in rows):
        header = row("th", [[column] for column in columns])
        table = f"<table><thead>{header}</thead><tbody>{body}</tbody></table>"
        opening = "".join(f"<p><b>{_markup(line)}</b></p>" for line in summary)
        content = f"{opening}{table}<details><summary>The whole report</summary>{content}</details>"
    return f'<div class="{_NO_MATH}">{content}</div>'
