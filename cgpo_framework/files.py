"""Reading and writing files so that nothing is lost or half written."""

import codecs
import contextlib
import os
import re
import stat
import threading
from collections.abc import Iterable
from pathlib import Path

from cgpo_framework import limits
from cgpo_framework.errors import InputError

AnyPath = str | os.PathLike[str]


def read_text(path: AnyPath, limit: int = limits.FILE_BYTES) -> str:
    """A text file in UTF-8, UTF-16, UTF-32 or cp1252, with \\n for every line end."""
    try:
        with open(path, "rb") as file:
            limits.at_most(
                f"The size of {path} in bytes",
                os.fstat(file.fileno()).st_size,
                limit,
                "Use a smaller file.",
            )
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    limits.at_most(f"The size of {path} in bytes", len(data), limit, "Use a smaller file.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif data[:200].count(0) > len(data[:200]) / 4:  # UTF-16 without a mark
        encodings = ["utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        with contextlib.suppress(UnicodeError):
            return data.decode(encoding).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not a text file, or it is cut short. Save it as UTF-8.")


def check_writable(path: AnyPath, keep: Iterable[object] = ()) -> None:
    """Fail now, not after the work, if a file cannot be written or is one of those to `keep`."""
    target = Path(path)
    try:
        for source in keep if target.exists() else ():
            if (
                isinstance(source, str | os.PathLike)
                and os.path.isfile(source)
                and target.samefile(source)
            ):
                raise InputError(
                    f"{path} is an input, and writing would destroy it. Choose another --out."
                )
        if target.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give --out a file name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(13, "Permission denied")
        if not _is_device(target):
            scratch = _beside(target.resolve())
            scratch.touch()
            scratch.unlink()
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise _unwritable(path, error) from None


def make_folder(path: AnyPath) -> Path:
    """A folder that exists and can be written to."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise _unwritable(path, error) from None
    check_writable(Path(path) / "probe")
    return Path(path)


def slug(text: str) -> str:
    """A part of a file name that is safe on every system."""
    return re.sub(r"[^A-Za-z0-9_-]+", "-", text).strip("-")[:60] or "unnamed"


def write_text(path: AnyPath, text: str) -> None:
    """Replace a file in one step: a reader sees the old contents or the new."""
    data = text.encode("utf-8", "backslashreplace")
    try:
        if _is_device(Path(path)):
            Path(path).write_bytes(data)
            return
        target = Path(path).resolve()
        scratch = _beside(target)
        try:
            with open(scratch, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                scratch.chmod(stat.S_IMODE(target.stat().st_mode))
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except (OSError, ValueError) as error:
        raise _unwritable(path, error) from None


def _is_device(path: Path) -> bool:
    """A pipe or a device is written in place: replacing it would destroy it."""
    return path.exists() and not path.is_file()


def _beside(target: Path) -> Path:
    return target.with_name(f".{target.name[:100]}.{os.getpid()}.{threading.get_native_id()}.tmp")


def _unwritable(path: AnyPath, error: Exception) -> InputError:
    reason = getattr(error, "strerror", None) or error
    return InputError(f"Cannot write {path}: {reason}. Choose another --out, or make room.")
