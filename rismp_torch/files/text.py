"""Text files as editors save them."""

import codecs
from pathlib import Path

from rismp_torch.errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: Path, legacy: bool = False) -> str:
    """Return the text of ``path``, with plain newlines. It is UTF-8 unless a byte-order mark says otherwise.

    With ``legacy``, for a file whose meaning lies in its digits, it may also be in Windows' Western code page.
    """
    content = path.read_bytes()
    encoding = next((name for marks, name in _MARKS if content.startswith(marks)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace") if legacy and encoding == "utf-8-sig" else "\0"
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text, nor UTF-16 with a byte-order mark; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n")
