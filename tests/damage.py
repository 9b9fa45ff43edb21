"""Random damage to a file's bytes, for tests of the readers."""

_PIECES = [
    *(bytes([each]) for each in b"\"',;\t\n\r .-+=[]{}#\\\x00\xff019eE"),
    *(b"NA", b"inf", b"nan", b"true", b"1e999", b"1,234", b"1.234", b"9" * 400, b"2024-01-02"),
    *(each.encode() for each in "\ufeff\u00a0−²٣“"),
]


def damaged(content, rng):
    """Return `content` with a few spans cut, repeated or replaced."""
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        start = rng.randrange(len(content) + 1)
        stop = start + rng.choice([0, 0, 1, 1, 3, 20])
        span = rng.choice([b"", content[start:stop] * 2, rng.choice(_PIECES), rng.choice(_PIECES)])
        content = content[:start] + span + content[stop:]
    return content
