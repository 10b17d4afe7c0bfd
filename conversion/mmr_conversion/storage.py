"""Files by path or URL. Local paths bypass fsspec, which costs start-up time and treats `*` in a name as a glob."""

import contextlib
import glob
import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from typing import IO, Any

from mmr_conversion.errors import DataError, UsageError
from mmr_conversion.urls import filesystem, is_object_store, is_url, redact

PathLike = str | os.PathLike[str]
ByteRange = tuple[str, int, int]

STANDARD_STREAM = "-"
# A worker that opened these paths would get its own streams.
STANDARD_INPUT = (STANDARD_STREAM, "/dev/stdin")
STANDARD_OUTPUT = (STANDARD_STREAM, "/dev/stdout")

_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "Last-Modified", "modify", "created")


def locate(path: PathLike) -> str:
    """Return a path or URL in a form that means the same on every worker, whatever its working folder."""
    text = os.fspath(path).removeprefix("file://")
    if not text:  # an unset shell variable, which would otherwise mean the working folder
        raise UsageError("a file's or folder's name is empty")
    return text.rstrip("/") if is_url(text) else os.path.abspath(text)


def locate_folder(path: PathLike) -> str:
    """Return what `locate` does, for a folder to write into, which cannot be standard output."""
    if os.fspath(path) == "-":
        raise UsageError("-: this output is a folder, so it cannot go to standard output")
    return locate(path)


def join(folder: str, *names: str) -> str:
    """Return the path or URL of `names`, one within the other, under `folder`."""
    return "/".join((folder.rstrip("/"), *names))


def split(path: str) -> tuple[str, str]:
    """Return the folder and the last name of a path or URL."""
    folder, _, name = path.rpartition("/")
    return folder or "/", name


def unique_token() -> str:
    """Return twelve random hexadecimal digits, to make a file's name unique."""
    return uuid.uuid4().hex[:12]


@contextlib.contextmanager
def reporting(path: str, action: str) -> Iterator[None]:
    """Turn a failure of storage into one line about `path`."""
    try:
        yield
    except (DataError, BrokenPipeError):
        raise
    except Exception as error:
        # Remote file systems raise their clients' own exceptions.
        if not isinstance(error, OSError) and not is_url(path):
            raise
        if isinstance(error, FileNotFoundError):  # many file systems give it only the path
            cause = error.strerror or "No such file or directory"
        else:
            cause = getattr(error, "strerror", None) or " ".join(str(error).split()) or type(error).__name__
        # A traceback would show the cause, and with it the URL.
        raise DataError(redact(f"{path}: cannot {action}: {cause}")) from (error if redact(path) == path else None)


def exists(path: str) -> bool:
    """Return whether there is a file or folder at a path or URL."""
    if not is_url(path):
        return os.path.exists(path)
    system, inner = filesystem(path)
    with reporting(path, "read"):
        return bool(system.exists(inner))


def is_folder(path: str) -> bool:
    """Return whether a path or URL is a folder. An HTTP URL never is."""
    if not is_url(path):
        return os.path.isdir(path)
    if path.startswith("http"):  # fsspec would download the file to look for links in it
        return False
    system, inner = filesystem(path)
    with reporting(path, "read"):
        return bool(system.isdir(inner))


def is_stream(path: str) -> bool:
    """Return whether `path` is a pipe or a device, which can be neither read twice nor replaced."""
    return not is_url(path) and os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path))


def size(path: str) -> int:
    """Return a file's size in bytes."""
    with reporting(path, "read"):
        if not is_url(path):
            return os.path.getsize(path)
        system, inner = filesystem(path)
        return int(system.size(inner))


def stamp(path: str) -> str:
    """Return a text of a file's size and version, which changes when the file does."""
    with reporting(path, "read"):
        if not is_url(path):
            status = os.stat(path)
            return f"{status.st_size} {status.st_mtime_ns}"
        system, inner = filesystem(path)
        facts = system.info(inner)
    version = next((facts[key] for key in _VERSION_KEYS if facts.get(key)), "")
    return f"{facts['size']} {version}"


def real_path(path: str) -> str:
    """Return a local path with its symbolic links followed, and a URL or a stream's path as it is."""
    return path if is_url(path) or is_stream(path) else os.path.realpath(path)


def list_names(folder: str) -> list[str]:
    """Return the sorted names in a folder, or none if it is missing."""
    with reporting(folder, "list"), contextlib.suppress(FileNotFoundError):
        if not is_url(folder):
            return sorted(os.listdir(folder))
        system, inner = filesystem(folder)
        return sorted(split(entry.rstrip("/"))[1] for entry in system.ls(inner, detail=False))
    return []


def list_files(folder: str) -> dict[str, int]:
    """Return the size of every file under a folder, by its path from there."""
    with reporting(folder, "list"):
        if not is_url(folder):
            paths = [join(parent, name) for parent, _, names in os.walk(folder) for name in names]
            return {os.path.relpath(path, folder): os.lstat(path).st_size for path in sorted(paths)}
        system, inner = filesystem(folder)
        found = sorted(system.find(inner, detail=True).items())
        return {path[len(inner) + 1 :]: facts["size"] for path, facts in found if path.startswith(inner + "/")}


def make_folder(folder: str) -> None:
    """Create a folder and its parents, if they are missing. An object store needs none."""
    with reporting(folder, "create the folder"):
        if not is_url(folder):
            os.makedirs(folder, exist_ok=True)
        elif not is_object_store(folder):  # there it would create the bucket
            system, inner = filesystem(folder)
            system.makedirs(inner, exist_ok=True)


def remove(path: str) -> None:
    """Remove a file or a folder with all it holds, if it is there."""
    with reporting(path, "remove"), contextlib.suppress(FileNotFoundError):
        if is_url(path):
            system, inner = filesystem(path)
            system.rm(glob.escape(inner), recursive=True)
        elif os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path)
        else:
            os.remove(path)


def remove_files(paths: Sequence[str]) -> None:
    """Remove files that lie on one file system; those in an object store in one request."""
    # fsspec's `rm` would take a name with * or [ for a pattern.
    if paths and is_object_store(paths[0]) and not any(map(glob.has_magic, paths)):
        with reporting(paths[0], "remove"), contextlib.suppress(FileNotFoundError):
            filesystem(paths[0])[0].rm(list(paths))
        return
    for path in paths:
        with reporting(path, "remove"), contextlib.suppress(FileNotFoundError):
            if is_url(path):
                system, inner = filesystem(path)
                system.rm_file(inner)
            else:
                os.remove(path)


def check_removable(folder: str, label: str) -> None:
    """Raise a DataError if an object store forbids deleting in a folder, which it may do while it allows writing."""
    if is_object_store(folder):
        system, inner = filesystem(join(folder, unique_token()))
        # The store refuses even for a file that is not there, so the check leaves nothing behind.
        with reporting(label, "delete temporary files there"), contextlib.suppress(FileNotFoundError):
            system.rm_file(inner)


def open_file(path: str, mode: str = "rb", read_ahead: bool = True) -> IO[bytes]:
    """Return the file at a path or URL, open in a binary mode. Without `read_ahead`, remote reads are not cached."""
    with reporting(path, "read" if mode == "rb" else "write"):
        if not is_url(path):
            return open(path, mode)
        system, inner = filesystem(path)
        file = system.open(inner, mode, **({} if read_ahead else {"cache_type": "none"}))
    if mode == "rb" and hasattr(file, "blocksize"):
        # It fetches as it is read, and a parser would take a failure of the network for damage.
        file.read = reporting(path, "read")(file.read)
    return file


def read_bytes(path: str) -> bytes:
    """Return the whole content of a file."""
    with reporting(path, "read"), open_file(path) as file:
        return file.read()


def read_range(path: str, start: int, end: int) -> bytes:
    """Return the bytes start:end of a file."""
    if end <= start:
        return b""
    with reporting(path, "read"):
        if is_url(path):
            system, inner = filesystem(path)
            content = system.cat_file(inner, start=start, end=end)
            if len(content) > end - start:
                raise OSError("the server sends the whole file when asked for a range; download the file first")
            return content
        with open(path, "rb") as file:
            file.seek(start)
            return file.read(end - start)


def read_into(ranges: Sequence[ByteRange], targets: Sequence[memoryview]) -> None:
    """Fill each target from its range. The ranges lie on one file system; remote ones are fetched together."""
    if ranges and is_url(ranges[0][0]):
        system, _ = filesystem(ranges[0][0])
        urls, starts, ends = zip(*ranges)
        with reporting(urls[0], "read"):
            inner = {url: filesystem(url)[1] for url in set(urls)}
            parts = system.cat_ranges([inner[url] for url in urls], list(starts), list(ends))
            for part, target in zip(parts, targets):
                if isinstance(part, Exception):
                    raise part
                target[:] = part
        return
    for (path, start, end), target in zip(ranges, targets):
        with reporting(path, "read"), open(path, "rb") as file:
            file.seek(start)
            if file.readinto(target) != end - start:
                raise DataError(f"{path}: cannot read: the file ends before byte {end}")


def move(source: str, target: str) -> None:
    """Put a finished file in place in one step. Both lie on one file system."""
    with reporting(target, "write"):
        if not is_url(target):
            os.replace(source, target)
            return
        system, inner = filesystem(target)
        if is_object_store(target):  # `mv` makes several requests more, and takes * for a pattern
            system.cp_file(filesystem(source)[1], inner)
            system.rm_file(filesystem(source)[1])
        else:
            system.mv(filesystem(source)[1], inner)


def link_or_copy(source: str, target: str) -> None:
    """Give a file that never changes a second name: as a hard link where there are such, and otherwise as a copy."""
    if not is_url(source) and not is_url(target):
        with contextlib.suppress(OSError):
            os.link(source, target)
            return
    with open_file(source) as file, writing(target) as copy:
        shutil.copyfileobj(file, copy, 1 << 20)


@contextlib.contextmanager
def writing(path: str, label: str | None = None) -> Iterator[IO[bytes]]:
    """Yield a file to write, which appears at `path` whole or not at all, even if two tasks write it at once."""
    if is_stream(path):
        with reporting(label or path, "write"), open(path, "wb") as stream:
            yield stream
        return
    if is_object_store(path):
        upload: Any = open_file(path, "wb")
        with reporting(label or path, "write"):
            try:
                yield upload
                upload.close()
            except BaseException:
                upload.closed = True  # closing it, as its finaliser would, publishes what there is
                with contextlib.suppress(Exception):
                    upload.discard()
                raise
        return
    folder, _ = split(path)
    aside = join(folder, f".{unique_token()}.partial")
    try:
        with reporting(label or path, "write"):
            with open_file(aside, "wb") if is_url(path) else open(aside, "wb") as file:
                yield file
            move(aside, path)
    except BaseException:
        with contextlib.suppress(DataError):
            remove_files([aside])
        raise


def write_bytes(path: str, content: bytes) -> None:
    """Write `content` to a file that appears whole or not at all."""
    with writing(path) as file:
        file.write(content)
