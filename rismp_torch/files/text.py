"""Text files as editors save them."""

from pathlib import Path

from charset_normalizer import from_path

from rismp_torch.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]


def read_text(path: Path) -> str:
    """Return the text of ``path``, with plain newlines."""
    found = from_path(path, cp_isolation=_ENCODINGS, threshold=1.0).best()
    if found is None or "\0" in str(found):
        raise InputError(f"{path} is not text; save it as UTF-8")
    return str(found).replace("\r\n", "\n").replace("\r", "\n")
