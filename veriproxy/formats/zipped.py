"""Opens a snapshot's folder that has been zipped, as the proxy hands it out."""

import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from veriproxy.errors import InputError
from veriproxy.formats.text import excerpt

MOST_BYTES = 4 << 30  # unpacked
MOST_FILES = 100_000


def is_zipped(path: Path) -> bool:
    """By its name or its first bytes, so that a download that was cut off is reported as that."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(4) == b"PK\x03\x04" or path.suffix.lower() == ".zip"
    except OSError:
        return False


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """A temporary folder with the snapshot. An InputError about a file there is made to name the zip file."""
    with tempfile.TemporaryDirectory(prefix="veriproxy-") as folder:
        try:
            with zipfile.ZipFile(path) as archive:
                for name, entry in _entries(archive).items():
                    with archive.open(entry) as source, Path(folder, name).open("xb") as target:
                        shutil.copyfileobj(source, target)
        except InputError as error:
            raise error.at(str(path)) from None
        except (zipfile.BadZipFile, zlib.error, EOFError, ValueError):
            raise InputError("this zip file is damaged or cut off", str(path)) from None
        except (RuntimeError, OSError) as error:  # a password, an unknown compression, a full disk
            raise InputError(
                f"can't unpack it: {getattr(error, 'strerror', None) or error}", str(path)
            ) from None
        try:
            yield Path(folder)
        except InputError as error:
            cause, place = (text.replace(folder, str(path)) for text in (error.cause, error.place))
            raise InputError(cause, place) from None


def _entries(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    """The files beside the dumps, by their bare names. Python files are left out, so none of them can run."""
    paths = {PurePosixPath(entry.filename.replace("\\", "/")): entry for entry in archive.infolist()}
    shown = {
        path: entry for path, entry in paths.items() if path.name[:1] not in ("", ".") and not entry.is_dir()
    }
    folders = sorted({path.parent for path in shown if path.suffix.lower() == ".flows"})
    if len(folders) > 1:
        raise InputError(
            f"it has dumps in several folders: {excerpt(str(folders[0]))}, {excerpt(str(folders[1]))}"
        )
    wanted = (
        ".flows",
        ".groups",
        ".show",
        ".state",
        ".yaml",
        ".yml",
        ".txt",
        ".flow",
        ".group",
        ".log",
        ".gz",
    )
    entries = {
        p.name: entry for p, entry in shown.items() if p.parent in folders and p.suffix.lower() in wanted
    }
    if len(entries) > MOST_FILES or sum(entry.file_size for entry in entries.values()) > MOST_BYTES:
        raise InputError(
            f"it is over the limit of {MOST_FILES:,} files or {MOST_BYTES >> 30} GB; unzip it first"
        )
    return entries
