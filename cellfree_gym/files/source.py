"""What all readers share: opening a file, decoding its text and naming it in errors."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf_32",  # It starts like UTF-16's mark, so it comes first.
    codecs.BOM_UTF32_BE: "utf_32",
    codecs.BOM_UTF16_LE: "utf_16",
    codecs.BOM_UTF16_BE: "utf_16",
}
_WIDE_ENCODINGS = ["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk"]
_SNIFFED_BYTES = 2**16
_STRAY_NULLS = 0.1
"""Up to this share, zero bytes are padding in a cell. UTF-16 has far more."""


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put the file's name in front of each `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def open_file(path: Path) -> BinaryIO:
    """Open a regular file. A pipe or a device may block, or never end."""
    if path.exists() and not path.is_file():
        raise ValueError("this is a folder or a device, not a file")
    return path.open("rb")


def read_text(file: BinaryIO, most_bytes: int) -> str:
    """The file's text, whatever its encoding, with each line end as a line feed."""
    size = file.seek(0, 2)
    if size > most_bytes:
        raise ValueError(f"the file has {size:,} bytes, but the limit is {most_bytes:,}")
    file.seek(0)
    text = _decode(file.read(size))
    if text.count("\0") > _STRAY_NULLS * len(text):
        raise ValueError("this is not a text file")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "\ufffd")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"(?m)^```\w*$", "", text)  # The fence of text that was copied from a manual.


def check_version(version: object, newest: int) -> None:
    """Refuse a format that this release does not know."""
    if not isinstance(version, int | float) or isinstance(version, bool) or not version >= 1:
        raise ValueError(f"format_version is {version!r:.40}, but must be a number from 1")
    if version > newest:
        raise ValueError(
            f"format_version {version} is newer than this release reads ({newest}): "
            "upgrade cellfree-gym"
        )


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    wide = data.count(b"\0") > _STRAY_NULLS * len(data)
    if not wide:
        try:
            return data.decode()
        except UnicodeDecodeError:
            data = data.removeprefix(codecs.BOM_UTF8)

    from charset_normalizer import from_bytes

    # Names and numbers are ASCII, which all the code pages share: a wrong guess changes no value.
    candidates = _WIDE_ENCODINGS if wide else _CODE_PAGES
    guess = from_bytes(data[:_SNIFFED_BYTES], cp_isolation=candidates, threshold=1).best()
    return data.decode(guess.encoding if guess else "cp1252", errors="replace")
