"""Split formula text into tokens. Nothing outside this small alphabet gets any further."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bayes_srgca.errors import InputError

MAX_CHARACTERS = 4000
MAX_NESTING = 20

# As in R, a dot is part of a name, so a formula has no attributes.
_NAME = r"[^\W\d][\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<quoted>`[^`\n]+`)
    | (?P<string>'[^'\n]*'|"[^"\n]*")
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    | (?P<name>{_NAME})
    | (?P<symbol>\*\*|\|\||[-+*/^:~|()\[\],=])
    )""",
    re.VERBOSE,
)


class Token(NamedTuple):
    """A piece of a formula: `kind` is quoted, string, number, name or symbol."""

    kind: str
    text: str

    @property
    def name(self) -> str | None:
        """The column or function that the token names, if it names one."""
        return {"name": self.text, "quoted": self.text[1:-1]}.get(self.kind)


def tokenize(text: object) -> list[Token]:
    """Return the tokens of `text`, whose brackets are then known to match."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, not {type(text).__name__}.")
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}."
        )
    text = unicodedata.normalize("NFC", text).rstrip()
    tokens, position = [], 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise InputError(
                f"Cannot read the formula from {text[position:].strip()[:30]!r} on. Put a column "
                "name in backticks if it has spaces or signs or starts with a digit: `2nd weight`."
            )
        kind = str(match.lastgroup)
        tokens.append(Token(kind, match[kind]))
        position = match.end()
    _check_brackets(tokens, text)
    return tokens


def _check_brackets(tokens: Sequence[Token], text: str) -> None:
    awaited = []
    for token in tokens:
        if token.text in ("(", "["):
            awaited.append(")" if token.text == "(" else "]")
            if len(awaited) > MAX_NESTING:
                raise InputError(f"The formula nests brackets more than {MAX_NESTING} deep.")
        elif token.text in (")", "]") and (not awaited or awaited.pop() != token.text):
            raise InputError(f"A {token.text!r} in {text!r} closes nothing.")
    if awaited:
        raise InputError(f"A closing {awaited[-1]!r} is missing from {text!r}.")


def chunks(tokens: Sequence[Token]) -> Iterator[list[Token]]:
    """Group tokens into calls, bracketed groups and single tokens, at the outermost level."""
    chunk, depth = [], 0
    for position, token in enumerate(tokens):
        chunk.append(token)
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        following = tokens[position + 1].text if position + 1 < len(tokens) else ""
        if depth == 0 and not (token.kind == "name" and following == "("):
            yield chunk
            chunk = []


def split(tokens: Sequence[Token], symbol: str) -> list[list[Token]]:
    """Split at each `symbol` that stands outside all brackets."""
    parts: list[list[Token]] = [[]]
    for chunk in chunks(tokens):
        if chunk[0].text == symbol:
            parts.append([])
        else:
            parts[-1].extend(chunk)
    return parts


def spell(tokens: Sequence[Token]) -> str:
    """Write tokens as text in one standard spelling, which tokenizes to the same tokens."""
    text = ""
    for before, token in zip([Token("symbol", "("), *tokens], tokens, strict=False):
        words = before.kind != "symbol" and token.kind != "symbol"
        would_merge = before.text + token.text[0] in ("**", "||")
        text += " " if words or would_merge or before.text == "," else ""
        text += f" {token.text} " if token.text in ("~", "+", "|") else token.text
    return text


def quote(name: str) -> str:
    """Put a column name in backticks, if a formula needs them."""
    return name if re.fullmatch(_NAME, name) else f"`{name}`"
