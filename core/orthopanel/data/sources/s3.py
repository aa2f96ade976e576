"""Objects in an S3-compatible store, read through PyArrow with the credentials in the environment.

PyArrow cannot ask for one version of an object. So each object's ETag is noted when it is first opened, and
compared again after every reading.
"""

import io
import os
import re
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

from orthopanel.errors import ConfigError, DataError

Item = TypeVar("Item")
Result = TypeVar("Result")

# A request mostly waits, so this many at once cost little.
REQUESTS_AT_ONCE = 16
# Each request is tried three times, so a store that stops answering fails within 20 seconds.
ATTEMPTS, CONNECT_SECONDS, SILENT_SECONDS = 3, 5, 5
# A reading starts small, since often only the first bytes are wanted.
_FIRST_REQUEST, _LARGEST_REQUEST = 1 << 12, 1 << 23
# PyArrow would fetch this much of an object anyway, in search of the footer.
_SMALL_OBJECT = 1 << 16
_MOST_KEPT = 1 << 25
_SECRETS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN")
# By words in the errors of PyArrow and of deltalake.
_CAUSES = {
    r"NO_SUCH_BUCKET|NoSuchBucket": "there is no such bucket{at}. Check its name, and AWS_ENDPOINT_URL",
    r"PERMANENT_REDIRECT|PermanentRedirect|status 301|AuthorizationHeaderMalformed": (
        "the bucket is in another region. Set AWS_REGION to it"
    ),
    r"ACCESS_DENIED|INVALID_ACCESS_KEY|SIGNATURE_DOES_NOT|[eE]xpiredToken|InvalidToken|403 Forbidden": (
        "the store{at} refused the credentials. Check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and any "
        "AWS_SESSION_TOKEN or AWS_PROFILE, and that they may list the bucket and read its objects"
    ),
    r"NETWORK_CONNECTION|REQUEST_TIMEOUT|curlCode|error sending request|HTTP error": (
        "the connection to the store{at} failed. Check the network and AWS_ENDPOINT_URL, and run again"
    ),
}


class StoreError(DataError):
    """The store failed, or an object changed. That says nothing about the content of the data."""


@dataclass(frozen=True)
class Store:
    """Where requests go. It is sent to Dask workers, and so holds no credentials: they use their own."""

    endpoint: str | None
    region: str | None

    @classmethod
    def from_environment(cls) -> "Store":
        setting = os.environ.get
        return cls(
            setting("AWS_ENDPOINT_URL_S3") or setting("AWS_ENDPOINT_URL") or None,
            setting("AWS_REGION") or setting("AWS_DEFAULT_REGION") or None,
        )

    @property
    def client(self) -> Any:
        # A client keeps its connections, and the credentials that it first found.
        return _client(self, tuple(os.environ.get(name) for name in (*_SECRETS, "AWS_PROFILE")))

    def entry(self, key: str) -> Any:
        """PyArrow's `FileInfo` of an object or a folder, if there is one. Keys start with the bucket."""
        with self.asking(key):
            found = self.client.get_file_info(key)
        return None if found.type.name == "NotFound" else found

    def entries(self, key: str, recursive: bool = False) -> list[Any]:
        """What a folder holds, if it exists."""
        client = self.client
        from pyarrow.fs import FileSelector

        with self.asking(key):
            try:
                return client.get_file_info(FileSelector(key, recursive=recursive))
            except FileNotFoundError:
                return []

    @contextmanager
    def asking(self, key: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise StoreError(f"s3://{key} was deleted while it was being read. Run again.") from None
        except (OSError, ValueError) as error:
            raise self.failure(f"s3://{key}", error) from None

    def failure(self, name: str, error: BaseException) -> StoreError:
        said = " ".join(str(error).split())
        for secret in filter(None, map(os.environ.get, _SECRETS)):
            said = re.sub(rf"(?<!\w){re.escape(secret)}(?!\w)", "***", said)
        cause = next((text for words, text in _CAUSES.items() if re.search(words, said)), "the store failed")
        cause = cause.format(at=f" at {self.endpoint}" if self.endpoint else "")
        # What comes before the code repeats the name.
        return StoreError(f"Cannot read {name}: {cause}. ({said.rpartition('AWS Error ')[2][:300]})")


@lru_cache(maxsize=4)
def _client(store: Store, _credentials: tuple[str | None, ...]) -> Any:
    try:
        from pyarrow.fs import AwsStandardS3RetryStrategy, S3FileSystem
    except ImportError:
        raise ConfigError(
            "Reading s3:// addresses needs a PyArrow that was built with S3, as those on PyPI are. Install "
            "one: pip install --force-reinstall pyarrow"
        ) from None
    return S3FileSystem(
        endpoint_override=store.endpoint and store.endpoint.rstrip("/"),
        region=store.region,
        connect_timeout=CONNECT_SECONDS,
        request_timeout=SILENT_SECONDS,
        retry_strategy=AwsStandardS3RetryStrategy(max_attempts=ATTEMPTS),
    )


class S3Object:
    """One version of an object. It has the members of `Path` that the readers of files use."""

    def __init__(self, store: Store, key: str, size: int, is_kept: bool = False) -> None:
        """An object that `is_kept` is fetched once, whole, and then read from memory."""
        self.store, self.key, self.size = store, key, size
        self.name, self.suffix = PurePosixPath(key).name, PurePosixPath(key).suffix
        self.is_kept = is_kept
        self._version: dict[str, str] | None = None
        self._content: bytes | None = None
        self._handle: Any = None

    def __str__(self) -> str:
        return f"s3://{self.key}"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_handle": None}

    @property
    def version(self) -> dict[str, str]:
        """A listing gives only a size and a time in seconds, which can both survive a change."""
        if self._version is None:
            self.confirm()
        return self._version or {}

    def confirm(self) -> None:
        """Fails if the object is no longer the one that was first seen."""
        with self.store.asking(self.key):
            handle = self.store.client.open_input_file(self.key)
        about = {name: value.decode() for name, value in handle.metadata().items()}
        version = {"etag": about["ETag"].strip('"')} if "ETag" in about else {}
        version = version or {"modified": about.get("Last-Modified", "")}
        if handle.size() != self.size or self._version not in (None, version):
            raise StoreError(f"{self} changed while it was being read. Run again.") from None
        self._version, self._handle = version, handle

    @contextmanager
    def random_access(self) -> Iterator[Any]:
        """The content as a PyArrow file. Unless the block fails, it read the version that was first seen."""
        import pyarrow as pa

        if self.is_kept and self._content is None:
            with self._checked() as handle:
                content = handle.read_at(self.size, 0)
            self._content = content
        if self._content is None:
            with self._checked() as handle:
                yield handle
        else:
            yield pa.BufferReader(self._content)

    @contextmanager
    def _checked(self) -> Iterator[Any]:
        if self._handle is None:
            self.confirm()
        try:
            yield self._handle
        except Exception as error:
            is_of_store = isinstance(error, OSError) and "AWS Error" in str(error)
            # Parts of two versions can cause any error. Without a connection, asking would only wait again.
            if not (is_of_store and "NETWORK_CONNECTION" in str(error)):
                self.confirm()
            if is_of_store:
                raise self.store.failure(str(self), error) from None
            raise
        self.confirm()

    @contextmanager
    def open(self, mode: str = "rb") -> Iterator[IO[bytes]]:
        with self.random_access() as handle:
            yield io.BufferedReader(_Ranges(handle, self.size), _FIRST_REQUEST)

    def read_bytes(self) -> bytes:
        with self.random_access() as handle:
            return handle.read_at(self.size, 0)


# What a reader is given.
DataFile = Path | S3Object


def file_size(file: DataFile) -> int:
    return file.stat().st_size if isinstance(file, Path) else file.size


class _Ranges(io.RawIOBase):
    """A stream over a PyArrow file, whose requests grow for as long as it is read in order."""

    def __init__(self, handle: Any, size: int) -> None:
        self._handle, self._size, self._position = handle, size, 0
        self._start, self._held = 0, b""

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        end = self._start + len(self._held)
        if not self._start <= self._position < end:
            wanted = max(16 * len(self._held) * (self._position == end), len(buffer))
            wanted = min(wanted, _LARGEST_REQUEST, self._size - self._position)
            self._start, self._held = self._position, self._handle.read_at(wanted, self._position)
        part = memoryview(self._held)[self._position - self._start :][: len(buffer)]
        buffer[: len(part)] = part
        self._position += len(part)
        return len(part)


def objects_of(store: Store, sizes: Iterable[tuple[str, int]]) -> list[S3Object]:
    """From keys and sizes. Small objects are kept in memory, up to a limit, which spares most requests."""
    objects, room = [], _MOST_KEPT
    for key, size in sizes:
        is_kept = size <= min(_SMALL_OBJECT, room)
        room -= size * is_kept
        objects.append(S3Object(store, key, size, is_kept))
    return objects


def side_by_side(request: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """The results in order. The first failure cancels the requests that have not started."""
    with ThreadPoolExecutor(REQUESTS_AT_ONCE, thread_name_prefix="orthopanel-store") as pool:
        return list(pool.map(request, items))
