"""Which encoding a text file has."""

import codecs
import re
from collections.abc import Sequence

SAMPLE_BYTES = 2**16
MISREAD = re.compile(
    r"[\xa1-\xff]{3}|[\xc2\xc3][\x80-\xbf]|\ufffd"  # Cyrillic, Greek, Chinese, or UTF-8
    r"|[a-zA-Z\xc0-\xff][£¥¹³¿¾¯][a-z\xc0-\xff]|(?<!\S)[£¥¯][a-z\xe0-\xff]"  # Central European
    r"|[ƒ†‡ˆ‰˜‹›\x80-\x9f]|[‚„…ŠŒŽ‘“•–—™šœžŸ”’]\S?[ŠŒŽ•™Ÿ‚„]"  # Japanese
)
"""What other alphabets look like in Windows-1252."""

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = {
    "cp932": "Shift JIS",
    "gb18030": "GB 18030",
    "cp949": "Windows-949",
    "cp950": "Big5",
    "euc_jp": "EUC-JP",
    **{f"cp{page}": f"Windows-{page}" for page in (1251, 1250, 1253, 1254, 1255, 1256, 1257, 874)},
    "koi8_r": "KOI8-R",
    "iso8859_2": "ISO 8859-2",
}
"""Those that spreadsheets and markets use. In each, a digit or a separator keeps its byte."""


def find_encoding(sample: bytes, names: Sequence[str] = ()) -> str:
    """`names` are what the user has said is in it. UTF-8 also stands for Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return encoding
    start = sample[:512]
    even_zeros, odd_zeros = start[::2].count(0), start[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(start) / 4:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    # Digits would drown the little that tells code pages apart. The sample's last line may be cut.
    lines = sample.splitlines()[: -1 if len(sample) == SAMPLE_BYTES else None]
    cells = dict.fromkeys(cell for line in lines for cell in re.split(rb"[,;\t]", line))
    foreign = [cell for cell in cells if not cell.isascii() and not _is_utf8(cell)]
    if not foreign or sample.startswith(codecs.BOM_UTF8):
        return "utf-8"
    if wanted := [name.casefold() for name in names if not name.isascii()]:
        for encoding in "cp1252", *CODE_PAGES:
            if any(name in sample.decode(encoding, "replace").casefold() for name in wanted):
                return "utf-8" if encoding == "cp1252" else encoding
    # A footnote's dagger looks misread too, so most cells must.
    if 2 * sum(bool(MISREAD.search(c.decode("cp1252", "replace"))) for c in foreign) <= len(
        foreign
    ):
        return "utf-8"
    from charset_normalizer import from_bytes

    best = from_bytes(
        b" ".join(foreign), cp_isolation=["cp1252", *CODE_PAGES], threshold=0.5
    ).best()
    return best.encoding if best and best.encoding in CODE_PAGES else "utf-8"


def _is_utf8(cell: bytes) -> bool:
    return "\ufffd" not in cell.decode(errors="replace") or "\ufffd".encode() in cell
