"""The cells of a workbook whose formulas failed. The library that reads workbooks gives them as blank."""

import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from powerbandit.data.cells import NOT_CALCULATED

Cell = tuple[int, int, str]
"""A row and a column, each from 0, and the text that the spreadsheet shows."""
UNKNOWN = "#ERROR!"
_CODES = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


def failed_cells(path: Path, sheet: str, position: int) -> Iterator[Cell]:
    """`position` is the sheet's place in the workbook, from 0."""
    if not zipfile.is_zipfile(path):
        yield from _in_xls(path.read_bytes(), position)
        return
    with zipfile.ZipFile(path) as archive:
        if "content.xml" in archive.namelist():
            yield from _in_ods(archive.read("content.xml"), sheet)
        elif "xl/workbook.xml" in archive.namelist():
            yield from _in_xlsx(archive.read(_sheet_part(archive, sheet)))


def _plain(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_plain(key): value for key, value in element.attrib.items()}


def _sheet_part(archive: zipfile.ZipFile, sheet: str) -> str:
    book, links = (ElementTree.fromstring(archive.read(f"xl/{x}")) for x in ("workbook.xml", "_rels/workbook.xml.rels"))
    link = next(_attributes(x)["id"] for x in book.iter() if _plain(x.tag) == "sheet" and x.get("name") == sheet)
    return posixpath.join("/xl", next(x.attrib["Target"] for x in links if x.get("Id") == link)).lstrip("/")


def _in_xlsx(content: bytes) -> Iterator[Cell]:
    """A formula that was never calculated, as a program may write it, has no value either."""
    if not re.search(rb"""\st=["']e["']|</(\w+:)?f>\s*(<(\w+:)?v\s*/>|<v></v>|</)""", content):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if _plain(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = sum((ord(x) - 64) * 26**at for at, x in enumerate(letters[::-1])) - 1 if letters else column + 1
            parts = {_plain(part.tag): part.text for part in cell}
            if cell.get("t") == "e":
                yield row, column, parts.get("v") or UNKNOWN
            elif "f" in parts and not parts.get("v") and cell.get("t", "n") == "n":
                yield row, column, NOT_CALCULATED
        element.clear()


def _in_ods(content: bytes, sheet: str) -> Iterator[Cell]:
    if b'value-type="error"' not in content:
        return
    tables = (x for x in ElementTree.fromstring(content).iter() if _plain(x.tag) == "table")
    row = 0
    for line in next(x for x in tables if _attributes(x).get("name") == sheet).iter():
        if _plain(line.tag) != "table-row":
            continue
        column, rows = 0, int(_attributes(line).get("number-rows-repeated", 1))
        for cell in line:
            columns = int(_attributes(cell).get("number-columns-repeated", 1))
            if any(_plain(key) == "value-type" and value == "error" for key, value in cell.attrib.items()):
                shown = "".join(cell.itertext()).strip()
                yield from ((row + down, column + on, shown) for down in range(rows) for on in range(columns))
            column += columns
        row += rows


def _in_xls(content: bytes, position: int) -> Iterator[Cell]:
    """A workbook is a run of records, each a type and a size. Its container nearly always keeps them in one piece."""
    at, sheet, depth = content.find(b"\x09\x08\x10\x00\x00\x06\x05\x00"), -2, 0
    while 0 <= at <= len(content) - 4 and (sheet < position or depth):
        kind, size = struct.unpack_from("<HH", content, at)
        body, at = content[at + 4 : at + 4 + size], at + 4 + size
        sheet += kind == 0x809 and not depth
        depth += (kind == 0x809) - (kind == 0x00A)
        constant, formula = kind == 0x205 and body[7:] == b"\1", kind == 0x006 and body[6:14:7] == b"\2\xff"
        if sheet == position and (constant or (formula and body[12] == 0xFF)):
            row, column = struct.unpack_from("<HH", body)
            yield row, column, _CODES.get(body[6 if constant else 8], UNKNOWN)
