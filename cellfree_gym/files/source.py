"""What all readers share: opening a file, decoding its text and naming it in errors."""

import codecs
import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PACKED_SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_PACKERS = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
"""By the bytes that start a compressed file, the standard module that unpacks it."""
_UNREAD_STARTS = (
    b"PK\x03\x04",
    b"MATLAB 5.0 MAT",
    b"MATLAB 7.3 MAT",
    b"\x28\xb5\x2f\xfd",
    b"7z\xbc",
)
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


@contextmanager
def reporting_damage(what: str) -> Iterator[None]:
    """A library that meets a damaged file may raise anything."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"{what} is damaged or cut short ({str(error)[:80]!r})") from None


def open_file(path: Path) -> BinaryIO:
    """Open a regular file. A pipe or a device may block, or never end."""
    if path.exists() and not path.is_file():
        raise ValueError("this is a folder or a device, not a file")
    return path.open("rb")


def read_text(file: BinaryIO, most_bytes: int) -> str:
    """The file's text, whatever its compression and encoding, with each line end as a line feed."""
    size = file.seek(0, 2)
    if size > most_bytes:
        raise ValueError(f"the file has {size:,} bytes, but the limit is {most_bytes:,}")
    file.seek(0)
    text = _decode(_unpack(file, most_bytes))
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


def _unpack(file: BinaryIO, most_bytes: int) -> bytes:
    """The file's bytes, unpacked if gzip, bzip2 or xz packed them."""
    data = file.read(most_bytes)
    for start, module in _PACKERS.items():
        if re.match(start, data):
            file.seek(0)
            with reporting_damage("the file"), importlib.import_module(module).open(file) as stream:
                data = stream.read(most_bytes + 1)
            break
    if len(data) > most_bytes:
        raise ValueError(f"unpacked, the file has more bytes than the limit of {most_bytes:,}")
    if data.startswith(_UNREAD_STARTS) or data[257:262] == b"ustar":
        raise ValueError("this file is compressed in a way that is not read: unpack it first")
    return data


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
