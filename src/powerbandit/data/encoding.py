"""From a file to its text, whichever way it was saved."""

import codecs
from pathlib import Path

from powerbandit.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, limit: int) -> None:
    try:
        if path.is_dir():
            raise InputError(f"'{path}' is a folder. Give a file.")
        size = path.stat().st_size
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot open '{path}': {getattr(error, 'strerror', error)}. Check the path.") from None
    if size > limit:
        raise InputError(f"'{path}' has {size:,} bytes; the limit is {limit:,}.")


def read_bytes(path: Path, limit: int) -> bytes:
    check_file(path, limit)
    try:
        with path.open("rb") as file:
            content = file.read() if path.is_file() else file.read(limit + 1)  # a pipe or device has no size
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from None
    if len(content) > limit:
        raise InputError(f"'{path}' has more than {limit:,} bytes, which is the limit.")
    return content


def detect(content: bytes) -> str:
    """The encoding that the content marks or implies. What is not Unicode is taken as Western Windows text."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    head = content[:4096]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if not content.isascii():
            content.decode()
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    encoding = encoding or detect(content)
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"There is no encoding '{encoding}'. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeError as error:
        raise InputError(
            f"'{path}' is not {encoding} text ({error}). Save it as UTF-8, or give its encoding."
        ) from None
    if "\0" in text:
        raise InputError(f"'{path}' is not a text file. Check that it is the file you meant.")
    return text.lstrip("\ufeff").rstrip("\x1a")
