"""Words for messages."""


def printable(text: str) -> str:
    r"""Line breaks and terminal escapes become visible, as `\n` and `\x1b`."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
