"""R's serialization format, as saveRDS() and save() write it ("R Internals", section 1.8).

Vectors and lists are kept. Functions, environments and byte code are read past and never run, so a workspace opens
whatever else it holds.
"""

import codecs
import io
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from powerbandit.data.categorical import as_in_r
from powerbandit.data.table import MAX_ROWS

NA_INTEGER = -(2**31)

_SYMBOL, _PAIRS, _ENVIRONMENT, _CALL, _CHARACTERS, _LOGICAL, _INTEGER, _REAL, _COMPLEX = 1, 2, 4, 6, 9, 10, 13, 14, 15
_TEXT, _LIST, _EXPRESSIONS, _BYTE_CODE, _POINTER, _WEAK_REFERENCE, _RAW, _S4 = 16, 19, 20, 21, 22, 23, 24, 25
_COMPACT, _PAIRS_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEAT, _REPEATED, _REFERENCE = 238, 239, 240, 243, 244, 255
_LINKED = {_PAIRS, _CALL, 3, 5, 17}  # also closures, promises and dots
_PRIMITIVES = {7, 8}
_NAMED_ENVIRONMENTS = {247, 248, 249}
_SINGLETONS = {0, 241, 242, 250, 251, 252, 253, 254}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


@dataclass
class RValue:
    """`kind` is "logical", "integer", "real", "text", "list" or "other"."""

    kind: str
    data: Any = None
    attributes: dict[str, Any] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        """An attribute's values, or none."""
        found = self.attributes.get(name)
        return list(found.data) if isinstance(found, RValue) and found.data is not None else []


class _Binary:
    def __init__(self, file: io.BytesIO, order: Any) -> None:
        self.file, self.order = file, order

    def string(self, size: int) -> bytes:
        if size < 0 or len(content := self.file.read(size)) < size:
            raise ValueError("it ends too early")
        return content

    def integer(self) -> int:
        return int.from_bytes(self.string(4), self.order, signed=True)

    def array(self, code: str, size: int) -> Any:
        dtype = np.dtype(code).newbyteorder(">" if self.order == "big" else "<")
        return np.frombuffer(self.string(size * dtype.itemsize), dtype).astype(code)


class _Ascii(_Binary):
    def _line(self) -> bytes:
        if not (line := self.file.readline()):
            raise ValueError("it ends too early")
        return line.strip()

    def string(self, size: int) -> bytes:
        return self._line().replace(b"\\?", b"?").decode("unicode_escape").encode("latin-1")

    def integer(self) -> int:
        return NA_INTEGER if (word := self._line()) == b"NA" else int(word)

    def _byte(self) -> int:
        return int(self._line(), 16)

    def _real(self) -> float:
        word = self._line().decode()
        return np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word)

    def array(self, code: str, size: int) -> Any:
        read = {"i4": self.integer, "f8": self._real, "u1": self._byte}[code]
        return np.array([read() for _ in range(size)], dtype=code)


class _Reader:
    def __init__(self, stream: _Binary, encoding: str | None) -> None:
        self.stream, self.references = stream, list[Any]()
        version, _, _ = stream.integer(), stream.integer(), stream.integer()
        if version not in (2, 3):
            raise ValueError(f"its format is {version}, and only 2 and 3 are known")
        native = stream.string(stream.integer()).decode() if version == 3 else "utf-8"
        try:
            self.encoding = codecs.lookup(encoding or native).name.replace("ascii", "utf-8")
        except LookupError:
            if encoding:
                raise
            self.encoding = "utf-8"

    def item(self, flags: int | None = None) -> Any:
        flags = self.stream.integer() if flags is None else flags
        kind = flags & 255
        if kind == _CHARACTERS:
            return self._characters(flags)
        if kind in _SINGLETONS:
            return None
        if kind == _REFERENCE:
            return self.references[(flags >> 8 or self.stream.integer()) - 1]
        if kind == _SYMBOL:
            self.references.append(name := self.item())
            return name
        if kind in _LINKED:
            return self._pairs(flags)
        if kind == _COMPACT:
            return _expanded(self.item(), self.item(), dict(self.item() or ()))
        if kind == _ENVIRONMENT or kind in _NAMED_ENVIRONMENTS:
            self.references.append(None)
            self.stream.integer()
            self._items(4 if kind == _ENVIRONMENT else self.stream.integer())
            return None
        value = self._vector(kind)
        if flags & _HAS_ATTRIBUTES:
            value.attributes = dict(self.item() or ())
        return value

    def _characters(self, flags: int) -> str | None:
        if (size := self.stream.integer()) == -1:
            return None
        encoding = "utf-8" if flags & _UTF8 else "cp1252" if flags & _LATIN1 else self.encoding
        content = self.stream.string(size)
        try:
            return content.decode(encoding)
        except UnicodeError:  # distinct texts stay distinct
            return content.decode("latin-1")

    def _items(self, count: int) -> list[Any]:
        return [self.item() for _ in range(count)]

    def _length(self) -> int:
        size = self.stream.integer()
        return size if size != -1 else (self.stream.integer() << 32) + self.stream.integer() % 2**32

    def _pairs(self, flags: int) -> list[tuple[Any, Any]]:
        """A linked list's tags and values."""
        pairs = []
        while flags & 255 in _LINKED:
            self._items(bool(flags & _HAS_ATTRIBUTES))
            pairs.append((self.item() if flags & _HAS_TAG else None, self.item()))
            flags = self.stream.integer()
        last = self.item(flags)
        return pairs if last is None else [*pairs, (None, last)]

    def _vector(self, kind: int) -> RValue:
        stream = self.stream
        if kind in (_LOGICAL, _INTEGER):
            return RValue("logical" if kind == _LOGICAL else "integer", stream.array("i4", self._length()))
        if kind == _REAL:
            return RValue("real", stream.array("f8", self._length()))
        if kind in (_TEXT, _LIST, _EXPRESSIONS):
            return RValue("text" if kind == _TEXT else "list", self._items(self._length()))
        if kind in (_COMPLEX, _RAW):
            stream.array(*(("u1", self._length()) if kind == _RAW else ("f8", 2 * self._length())))
        elif kind in _PRIMITIVES:
            stream.string(stream.integer())
        elif kind in (_POINTER, _WEAK_REFERENCE):
            self.references.append(None)
            self._items(2 * (kind == _POINTER))
        elif kind == _BYTE_CODE:
            stream.integer()
            self._skip_byte_code()
        elif kind != _S4:
            raise ValueError(f"it holds an object of the unknown type {kind}")
        return RValue("other")

    def _skip_byte_code(self) -> None:
        self.item()
        for _ in range(self.stream.integer()):
            if (kind := self.stream.integer()) == _BYTE_CODE:
                self._skip_byte_code()
            else:
                self._skip_constant(kind)

    def _skip_constant(self, kind: int) -> None:
        while kind in (_PAIRS, _CALL, _PAIRS_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEATED):
            if kind == _REPEATED:
                _, kind = self.stream.integer(), self.stream.integer()
            self._items(1 + (kind in (_PAIRS_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES)))
            self._skip_constant(self.stream.integer())
            kind = self.stream.integer()
        if kind == _REPEAT:
            self.stream.integer()
        else:
            self.item()


def _expanded(about: Any, state: Any, attributes: dict[str, Any]) -> RValue:
    """A vector that R keeps in a compact form: a sequence, a wrapper, or numbers that stand for their own text."""
    name = about[0][1]
    if name in ("compact_intseq", "compact_realseq") and state.data[0] <= MAX_ROWS:
        kind = "integer" if name == "compact_intseq" else "real"
        return RValue(kind, _Sequence(*state.data), attributes)
    if name.startswith("wrap_"):
        return RValue(state[0][1].kind, state[0][1].data, attributes)
    if name == "deferred_string":
        numbers = state[0][1]
        absent = NA_INTEGER if numbers.kind == "integer" else None
        written = str if numbers.kind == "integer" else as_in_r
        texts = (None if each == absent or each != each else written(each) for each in numbers.data)
        return RValue("text", _Deferred(texts, len(numbers.data)), attributes)
    return RValue("other")


class _Sequence:
    """A run of numbers, made only if it is read, so that a small file cannot fill the memory."""

    def __init__(self, size: float, start: float, step: float) -> None:
        self.size, self.start, self.step = int(size), start, step

    def __len__(self) -> int:
        return self.size

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.asarray(self.start + self.step * np.arange(self.size), dtype=dtype)

    def __iter__(self) -> Any:
        return iter(self.__array__().tolist())


class _Deferred:
    """Texts that are made when they are first read."""

    def __init__(self, texts: Any, size: int) -> None:
        self.texts, self.size = texts, size

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Any:
        self.texts = list(self.texts)
        return iter(self.texts)


def read_objects(content: bytes, encoding: str | None = None) -> dict[str, Any]:
    """A workspace's objects by name, or the one object of an .rds file under the name "". `content` is unpacked."""
    file = io.BytesIO(content)
    mark = file.readline(8).strip()
    if workspace := mark.startswith(b"RD"):
        mark = file.readline(8).strip()
    if mark not in (b"X", b"B", b"A"):
        raise ValueError("it does not begin as R's files do")
    stream = (_Ascii if mark == b"A" else _Binary)(file, "big" if mark == b"X" else "little")
    found = _Reader(stream, encoding).item()
    return dict(found or ()) if workspace else {"": found}
