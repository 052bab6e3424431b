"""From a file to sheets of text cells: unpacking, decoding and the limits on size."""

import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple, cast

from aggregator.errors import InputError
from aggregator.inputs.tables.encodings import CODE_PAGES, SAMPLE_BYTES, find_encoding
from aggregator.inputs.tables.trees import MAX_TREE_CHARACTERS, is_json_lines, line_rows, tree_rows
from aggregator.inputs.tables.workbook import MAX_WORKBOOK_BYTES, is_workbook, read_workbook

MAX_FILE_BYTES = 2**30
MAX_LINE_CHARACTERS = 2**18
MAX_ZIP_MEMBERS = 1000
_MOST_PACKING, _FREELY_PACKED_BYTES = 200, 2**24
"""Tables pack to about a tenth. Only one row over and over packs to a 200th."""

Row = tuple[int, list[str]]
"""A line number and its cells."""
Flatten = Callable[[str, str], list[list[str]]]
"""Makes rows of XML or JSON, given its place and its text."""

_TREE = re.compile(
    r'\s*(\{\s*"|\[\s*[{[]|<\?xml|<!doctype|<html|<\w+[ >].*xmlns)', re.IGNORECASE | re.DOTALL
)
_SEPARATORS = ",;\t|"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"\x1f\x8b": "a gzip archive inside another",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"7z\xbc\xaf": "a 7-Zip archive",
    b"Rar!": "a RAR archive",
    b"MATLAB ": "a MATLAB MAT file",
    b"PAR1": "a Parquet file inside an archive",
    b"CDF\x01": "a NetCDF file",
    b"CDF\x02": "a NetCDF file",
    b"\x89HDF": "an HDF5 or NetCDF file",
    b"GRIB": "a GRIB file",
    b"SQLite format": "an SQLite database",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
}
# A code page can change only names, never a digit, so a stray byte in UTF-8 may be read as
# Windows-1252 without risk to the values.
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_DEBRIS = {0: None, 0xFEFF: None, 0x1A: None, 0x200B: None}


@dataclass(frozen=True)
class Sheet:
    place: str
    """The file, and the member or worksheet in it, as a message names them."""
    separators: str
    """Those that may divide its cells, the likeliest first."""
    preview: Callable[[str], Iterator[Row]]
    """The top rows under a separator. It can be called again."""
    rows: Callable[[str], Iterator[Row]]
    """All rows under a separator, streamed once."""


class Decoding(NamedTuple):
    """How text becomes cells."""

    flatten: Flatten = tree_rows
    names: Sequence[str] = ()
    """Columns or nodes that the user has named, which show the encoding."""
    note: Callable[[str], None] = lambda text: None


_PLAINLY = Decoding()


def read_sheets(path: Path, how: Decoding = _PLAINLY) -> Iterator[Sheet]:
    """Of text, a workbook, a zip or gzip of these, or Parquet, told apart by content."""
    try:
        _check_size(str(path), path.stat().st_size, MAX_FILE_BYTES)
        with path.open("rb") as file:
            if file.peek(2)[:4] in (b"PK\x03\x04", b"PK\x05\x06"):
                yield from _unpack(str(path), file, how)
            elif file.peek(2)[:2] == b"\x1f\x8b" and file.seekable():
                with gzip.open(file) as unpacked:
                    yield text_sheet(str(path), cast(IO[bytes], unpacked), how, file.tell)
            elif file.peek(4)[:4] == b"PAR1" and file.seekable():
                yield parquet_sheet(path)
            else:
                yield text_sheet(str(path), file, how)
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise _damaged(str(path), error) from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}. Check the path.") from None


def parquet_sheet(path: Path) -> Sheet:
    from aggregator.inputs.tables.parquet import parquet_rows  # Here, since Polars is slow to load.

    return Sheet(str(path), ",", lambda _: parquet_rows(path, 100), lambda _: parquet_rows(path))


def _unpack(place: str, file: IO[bytes], how: Decoding, nested: bool = False) -> Iterator[Sheet]:
    try:
        with zipfile.ZipFile(file) as archive:
            # zipfile never gives more of a member than its declared size, so this sum binds.
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
            if is_workbook(archive):
                _check_size(f"{place}, unpacked,", unpacked_bytes, MAX_WORKBOOK_BYTES)
                yield from _worksheets(place, archive, file)
            elif nested or "mimetype" in archive.namelist():
                raise InputError(f"{place}: this is neither CSV nor xlsx. Save it as one of them.")
            else:
                _check_size(f"{place}, unpacked,", unpacked_bytes, MAX_FILE_BYTES)
                yield from _members(place, archive, how)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise _damaged(place, error) from None


def _members(place: str, archive: zipfile.ZipFile, how: Decoding) -> Iterator[Sheet]:
    members = [
        member
        for member in sorted(archive.infolist(), key=lambda member: member.filename)
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if len(members) > MAX_ZIP_MEMBERS:
        raise InputError(f"{place}: it holds over {MAX_ZIP_MEMBERS} files. Unpack those you need.")
    workbook_bytes = 0
    for member in members:
        inner = f"{place}, {member.filename}"
        if member.flag_bits & 1:
            raise InputError(f"{inner}: it has a password. Unpack it first.")
        _check_packing(inner, member.file_size, member.compress_size)
        with archive.open(member) as file:
            packed = file.read(4) == b"PK\x03\x04"
            file.seek(0)
            if not packed:
                yield text_sheet(inner, file, how)
                continue
            _check_size(inner, member.file_size, MAX_WORKBOOK_BYTES)
            workbook = io.BytesIO(file.read())
        with zipfile.ZipFile(workbook) as parts:
            workbook_bytes += sum(part.file_size for part in parts.infolist())
        _check_size(f"{place}, unpacked,", workbook_bytes, MAX_WORKBOOK_BYTES)
        yield from _unpack(inner, workbook, how, nested=True)


def _worksheets(place: str, archive: zipfile.ZipFile, file: IO[bytes]) -> Iterator[Sheet]:
    for name, numbered_rows in read_workbook(place, archive, file):
        rows = partial(_ignoring_separator, numbered_rows)
        yield Sheet(f"{place}, sheet {name}", "\t", rows, rows)


def _ignoring_separator(rows: Callable[[], Iterator[Row]], separator: str) -> Iterator[Row]:
    return rows()


def text_sheet(
    place: str,
    file: IO[bytes],
    how: Decoding = _PLAINLY,
    packed: Callable[[], int] | None = None,
) -> Sheet:
    """`packed` tells how many bytes of its gzip have been read."""
    start = file.read(SAMPLE_BYTES)
    if not file.seekable():
        raise InputError(f"{place}: this is a pipe. Save its contents to a file first.")
    file.seek(0)
    for magic, kind in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"{place}: this is {kind}. Save it as CSV or xlsx.")
    if (encoding := find_encoding(start, how.names)) in CODE_PAGES:
        how.note(
            f"{place}: its encoding is taken to be {CODE_PAGES[encoding]}. If its names come "
            "out wrong, save it as UTF-8."
        )
    opening = start.decode(encoding, "ignore").translate(_DEBRIS)
    if _TREE.match(opening[:512]) and not is_json_lines(opening):
        _check_size(place, len(raw := file.read(MAX_TREE_CHARACTERS + 1)), MAX_TREE_CHARACTERS)
        cells = how.flatten(
            place, raw.decode(encoding, _errors(encoding)).translate(_STRAY_BYTES | _DEBRIS)
        )
        rows = partial(_ignoring_separator, lambda: enumerate(cells, 1))
        return Sheet(place, "\t", rows, rows)
    blocks = _decode(place, file, encoding, packed)
    top = next(blocks, "")
    if is_json_lines(opening):
        return Sheet(
            place,
            "\t",
            lambda _: line_rows(place, top, iter([top])),
            lambda _: line_rows(place, top, chain([top], blocks)),
        )
    if declared := re.match(r'"?sep=(.)', top, re.IGNORECASE):
        separators = declared[1] if declared[1] in _SEPARATORS else _SEPARATORS
    else:
        separators = "".join(mark for mark in _SEPARATORS if mark in top)
        # With no mark it is one column, or else spaces separate them.
        separators = separators or ", "
    return Sheet(
        place,
        separators,
        lambda separator: _split(place, iter([top]), separator),
        lambda separator: _split(place, chain([top], blocks), separator),
    )


def _decode(
    place: str, file: IO[bytes], encoding: str, packed: Callable[[], int] | None
) -> Iterator[str]:
    """Blocks of whole lines, so that memory does not grow with the file."""
    characters = 0
    try:
        with io.TextIOWrapper(file, encoding, _errors(encoding)) as text:
            while block := text.read(MAX_LINE_CHARACTERS):
                rest = text.readline(MAX_LINE_CHARACTERS)
                if len(rest) == MAX_LINE_CHARACTERS:
                    raise InputError(f"{place}: a line is too long for a table. Save it as CSV.")
                block += rest
                characters += len(block)
                _check_size(place, characters, MAX_FILE_BYTES)
                if packed:
                    _check_packing(place, characters, packed())
                plain = block.isascii() and "\0" not in block and "\x1a" not in block
                yield block if plain else block.translate(_STRAY_BYTES | _DEBRIS)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
        raise _damaged(place, error) from None


def _errors(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8" else "replace"


def _split(place: str, blocks: Iterator[str], separator: str) -> Iterator[Row]:
    return chain.from_iterable(_runs_of_rows(place, blocks, separator))


def _runs_of_rows(place: str, blocks: Iterator[str], separator: str) -> Iterator[Iterator[Row]]:
    """Until a cell is quoted each line is a row, and no Python need run for it."""
    line = 1
    for block in blocks:
        lines = block.removesuffix("\n").split("\n")
        if '"' in block or max(map(len, lines)) > csv.field_size_limit():
            yield _quoted_rows(place, chain([block], blocks), separator, line)
        elif block:
            yield enumerate(csv.reader(lines, delimiter=separator, skipinitialspace=True), line)
            line += len(lines)


def _quoted_rows(place: str, blocks: Iterator[str], separator: str, first: int) -> Iterator[Row]:
    lines = chain.from_iterable(map(io.StringIO, blocks))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            following = first + reader.line_num
            # An open quote would otherwise swallow the rows after it without a word.
            if following > line + 1 and any(
                cell.count("\n") > 9 or ("\n" in cell and cell.endswith("\n") and separator in cell)
                for cell in cells
            ):
                raise csv.Error
            yield line, cells
            line = following
    except csv.Error:
        raise InputError(
            f"{place}, line {line}: a cell does not end. Close or remove its quotation mark."
        ) from None


def _check_size(place: str, size_bytes: int, limit_bytes: int) -> None:
    if size_bytes > limit_bytes:
        raise InputError(
            f"{place} is larger than the limit of {limit_bytes / 2**20:,.0f} MiB. "
            "Export only the days and nodes that you need."
        )


def _check_packing(place: str, size_bytes: int, packed_bytes: int) -> None:
    if size_bytes > max(_FREELY_PACKED_BYTES, _MOST_PACKING * packed_bytes):
        raise InputError(
            f"{place}: it unpacks to over {_MOST_PACKING} times its size, so it is mostly empty "
            "or repeated rows. Delete those, or unpack it first."
        )


def _damaged(place: str, error: Exception) -> InputError:
    return InputError(f"{place}: the file is damaged ({error}). Download or save it again.")
