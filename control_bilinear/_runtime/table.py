"""Rows of text as a table for a notebook."""

import html
from collections.abc import Iterable, Sequence


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """The first cell of each row names it."""
    head = "".join(_cell("th", text) for text in header)
    body = "".join(
        f"<tr>{_cell('th', name)}{''.join(_cell('td', text) for text in cells)}</tr>"
        for name, *cells in rows
    )
    return f"<table>{head and f'<thead><tr>{head}</tr></thead>'}<tbody>{body}</tbody></table>"


def _cell(tag: str, text: str) -> str:
    # A notebook draws what stands between two dollar signs in one element as mathematics.
    return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"
