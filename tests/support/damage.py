"""Ways in which a file gets damaged, as a Hypothesis strategy."""

import re

from hypothesis import strategies as st

_WORDS = [
    b"",
    b"0",
    b"-1",
    b"NaN",
    b"1e999",
    b"1e-30",
    b"99999999999",
    b"***",
    b"x",
    b"&END",
    b"'",
    b"${A}",
    b"\xff",
]


@st.composite
def damaged(draw, content):
    """Draw the content cut short, with a byte changed, a word replaced, or a line lost or repeated."""
    place = draw(st.integers(0, 2**32)) * 2654435761 % max(len(content), 1)
    kind = draw(st.sampled_from(["cut", "byte", "word", "word", "lost", "repeated"]))
    if kind == "cut":
        return content[:place]
    if kind == "byte":
        return content[:place] + bytes([draw(st.integers(0, 255))]) + content[place + 1 :]
    pieces = list(re.finditer(rb"\S+" if kind == "word" else rb".*\n?", content))
    if not pieces:
        return content
    piece = pieces[place % len(pieces)]
    new = draw(st.sampled_from(_WORDS)) if kind == "word" else piece[0] * 2 * (kind == "repeated")
    return content[: piece.start()] + new + content[piece.end() :]
