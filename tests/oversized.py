"""Small files that would take gigabytes or hours to read."""

import gzip
import io
import zipfile

_SPREADSHEET = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
_RELATION = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
_PACKAGE = "http://schemas.openxmlformats.org/package/2006/relationships"
TOP = b"time,price\n2025-07-15T00:00Z,1\n"


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return file.getvalue()


def workbook_of_one_string():
    """200,000 cells share one string of 32,000 characters, which makes 6.4 GB."""
    rows = "".join(
        f'<row r="{row}"><c r="A{row}" t="s"><v>0</v></c></row>' for row in range(1, 200_001)
    )
    links = (
        '<Relationships xmlns="{}"><Relationship Id="r1" Type="{}" Target="{}"/></Relationships>'
    )
    return zipped(
        {
            "_rels/.rels": links.format(_PACKAGE, f"{_RELATION}/officeDocument", "xl/workbook.xml"),
            "xl/workbook.xml": f'<workbook xmlns="{_SPREADSHEET}" xmlns:r="{_RELATION}"><sheets>'
            '<sheet name="a" sheetId="1" r:id="r1"/></sheets></workbook>',
            "xl/_rels/workbook.xml.rels": links.format(
                _PACKAGE, f"{_RELATION}/worksheet", "worksheets/sheet1.xml"
            ),
            "xl/sharedStrings.xml": f"<sst><si><t>{'x' * 32_000}</t></si></sst>",
            "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{rows}</sheetData></worksheet>",
        }
    )


def json_of_empty_records():
    """9 MB, which as a table has 600 million cells."""
    keyed = "".join(f'{{"key{number}":1}},' for number in range(200))
    return f"[{keyed}{'{},' * 2_999_999}{{}}]".encode()


def gzip_of(line, mib=4096):
    """A table's top, and then one line over and over."""
    return gzip.compress(TOP) + gzip.compress(line * (2**20 // len(line))) * mib
