"""HTML tables for display in a notebook."""

import html
from collections.abc import Iterable, Sequence


def html_table(rows: Iterable[Sequence[str]], header: Sequence[str] = ()) -> str:
    """An HTML table of the rows of text. The first cell of each row is set as its heading."""
    head = "".join(_cell("th", text) for text in header)
    body = "".join(
        f"<tr>{_cell('th', name)}{''.join(_cell('td', text) for text in cells)}</tr>"
        for name, *cells in rows
    )
    return f"<table>{head and f'<thead><tr>{head}</tr></thead>'}<tbody>{body}</tbody></table>"


def _cell(tag: str, text: str) -> str:
    # A notebook renders text between two dollar signs of one HTML element as LaTeX. Putting each
    # dollar sign in its own span prevents that.
    return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"
