"""MkDocs hooks."""

import re


def on_page_markdown(markdown: str, **_: object) -> str:
    r"""In a table's code spans, turn the ``\|`` that GitHub needs into the bare bar for MkDocs."""

    def in_row(row: re.Match[str]) -> str:
        return re.sub(r"`[^`]*`", lambda span: span[0].replace(r"\|", "|"), row[0])

    return re.sub(r"^\|.*", in_row, markdown, flags=re.MULTILINE)
