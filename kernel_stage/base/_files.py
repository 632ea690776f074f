"""Reading text however it was saved, and writing a file so that it is whole or absent."""

import codecs
import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kernel_stage.base._errors import KernelPhaseError

log = logging.getLogger(__name__)

_MARKS = {  # UTF-32's first, since one of them starts with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def read_text(path: Path) -> str:
    """A user's text file, in any of the encodings that editors and spreadsheets save."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise KernelPhaseError(
            f"{path}: cannot be read ({error.strerror}). Check the path."
        ) from None
    encoding = next((name for name, mark in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8, and is read as Windows-1252. Check the names in it.", path)
        return data.decode("cp1252", "replace")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch name beside `path`, and rename it to `path` if the block succeeds."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    scratch = final.with_name(f".{uuid.uuid4().hex}.part{final.suffix}")
    try:
        yield scratch
        scratch.replace(final)
    finally:
        scratch.unlink(missing_ok=True)
