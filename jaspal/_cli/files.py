"""Read text files in the common encodings, gzipped or not, and write text files atomically."""

import codecs
import gzip
import io
import os
import stat
import tempfile
import zlib
from pathlib import Path

SIZE_LIMIT = 128 * 2**20  # the most bytes that are read, before and after decompression


class BadInput(ValueError):
    """A fault in the user's file or arguments. The message names the cause."""


def read_text(path: Path) -> str:
    """The file's text. Compression and encoding are detected from the bytes, not the name."""
    too_large = f"larger than the limit of {SIZE_LIMIT // 2**20} MiB"
    try:
        if path.stat().st_size > SIZE_LIMIT:
            raise BadInput(f"the file is {too_large}")
        with path.open("rb") as file:
            data = file.read(SIZE_LIMIT + 1)
        if data.startswith(b"\x1f\x8b"):  # gzip's magic number
            too_large += " once unzipped"
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(SIZE_LIMIT + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise BadInput(f"the gzip data are truncated or damaged ({error})") from None
    except OSError as error:
        raise BadInput(f"cannot read the file: {error.strerror}") from None
    if len(data) > SIZE_LIMIT:
        raise BadInput(f"the file is {too_large}")
    return _decode(data).lstrip("\ufeff")


def _decode(data: bytes) -> str:
    """Decode as UTF-32 or UTF-16 if the first bytes show that, else as UTF-8 or Latin-1."""
    encoding = "utf-8"
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise BadInput(f"the file is truncated, or is not valid {encoding} text") from None
        return data.decode("latin-1")  # A wrong code page can alter names, but never numbers.


def check_writable(path: Path) -> None:
    """Refuse an output path that cannot be written, before time is spent on a solve."""
    folder = path.resolve().parent
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise BadInput(f"cannot write --output {path}: it must be a file in a writable folder")


def write_text(path: Path, text: str) -> None:
    """Replace the file in one step, so that a reader sees the old text or all of the new."""
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_text(text, encoding="utf-8")
        return
    path = path.resolve()
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".jaspal-") as folder:
        draft = Path(folder) / "draft"
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(stat.S_IMODE(path.stat().st_mode))
        draft.replace(path)
