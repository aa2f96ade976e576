"""Tell the address of an object store from a local path, and refuse addresses that cannot be used."""

import re
from pathlib import PurePath

from orthopanel.errors import ConfigError

_ADDRESS = re.compile(r"([A-Za-z][\w+.-]+)://")
# A bucket's name has no : or @, so those mark a key and its secret. A query may hold them too.
_WITH_KEYS = re.compile(r"\bs3[an]?://(?:[^/\s'\"]*[:@]|[^\s'\"]*\?[\w-]+=)", re.IGNORECASE)
# What is left of an address once it has been taken for a path.
_SCHEME_AS_FOLDER = re.compile(r"(?:s3[an]?|gs|az|abfss?|hdfs|https?):", re.IGNORECASE)


def is_address(path: str) -> bool:
    return _ADDRESS.match(path) is not None


def checked_address(address: str) -> str:
    """An s3:// address, with its scheme in lower case."""
    refuse_keys(address)
    scheme, _, rest = address.partition("://")
    if scheme.lower() != "s3":
        advice = "Write it with s3://." if scheme.lower() in ("s3a", "s3n") else "Download it first."
        raise ConfigError(f"{address} is a URL. Only local files and s3:// addresses are read. {advice}")
    if not re.match(r"[\w.-]+(?:/|$)", rest):
        raise ConfigError(f"{address} names no bucket. Write it as in s3://bucket/sales/.")
    return f"s3://{rest}"


def refuse_keys(text: str) -> None:
    """Settings are stored with the results, so they must hold no secret. The message does not repeat it."""
    if _WITH_KEYS.search(text):
        raise ConfigError(
            "An s3:// address holds a key, a host or options, which would be stored with the results. Write "
            "it as in s3://bucket/sales/, and set AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and any "
            "AWS_ENDPOINT_URL in the environment."
        )


def refuse_remote_output(path: PurePath) -> None:
    if scheme := next(filter(_SCHEME_AS_FOLDER.fullmatch, path.parts), None):
        raise ConfigError(
            f"The output cannot be a URL such as {scheme}//. Write it to a local disk, and copy it from "
            "there."
        )
