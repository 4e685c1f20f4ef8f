"""Names from other people's files, made safe to show."""

from collections.abc import Iterable


def named(names: Iterable[str]) -> str:
    """As in 'Q, U and V'."""
    return " and ".join(", ".join(names).rsplit(", ", 1))


def printable(text: str) -> str:
    """`text` with control characters, such as a terminal's escapes, spelt out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def ascii_only(text: str) -> str:
    """`text` in the printable ASCII that a FITS header allows."""
    return printable(text).encode("ascii", "backslashreplace").decode()
