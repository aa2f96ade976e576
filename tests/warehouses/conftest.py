"""A bucket on the test server. Nothing else can be contacted: every AWS_ variable is replaced."""

import io
import os
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import polars as pl
import pyarrow as pa
import pytest
from pyarrow import fs

import s3_server
from cli.conftest import cli  # noqa: F401


@pytest.fixture(autouse=True)
def _only_loopback(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    # A test that asks for no server must not reach one, and nothing can listen on port 0.
    for name, value in s3_server.environment(0).items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="session")
def server_port():
    if port := os.environ.get("ORTHOPANEL_TEST_S3_PORT"):
        yield int(port)
    elif s3_server.find_weed():
        with s3_server.serving() as port:
            yield port
    else:
        pytest.skip("no S3 server: put `weed`, from conda-forge's seaweedfs, on the PATH")


class Lake:
    """A folder of its own in a bucket."""

    def __init__(self, port, key):
        self.key, self.address = key, f"s3://{key}"
        self.client = fs.S3FileSystem(
            access_key=s3_server.KEY,
            secret_key=s3_server.SECRET,
            region="us-east-1",
            endpoint_override=f"http://{s3_server.HOST}:{port}",
            allow_bucket_creation=True,
            # One request for each object, and not three.
            **({"allow_delayed_open": True} if int(pa.__version__.split(".")[0]) > 20 else {}),
        )
        self.client.create_dir(key.partition("/")[0])

    def put(self, objects):
        """Each name's content is bytes, text, or what a Parquet file is to hold."""

        def put_one(name, content):
            if isinstance(content, dict | pl.DataFrame):
                pl.DataFrame(content).write_parquet(buffer := io.BytesIO(), compression="uncompressed")
                content = buffer.getvalue()
            with self.client.open_output_stream(f"{self.key}/{name}", compression=None) as stream:
                stream.write(content.encode() if isinstance(content, str) else content)

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(put_one, objects, objects.values()))
        return self.address

    def put_folder(self, folder):
        files = filter(lambda path: path.is_file(), folder.rglob("*"))
        return self.put({file.relative_to(folder).as_posix(): file.read_bytes() for file in files})


@pytest.fixture
def lake(server_port, monkeypatch, _only_loopback):
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server.environment(server_port)["AWS_ENDPOINT_URL"])
    return Lake(server_port, f"lake/{uuid.uuid4().hex[:8]}")


@pytest.fixture
def guarded(server_port, lake):
    return Lake(server_port, "guarded/shop")


@pytest.fixture
def relay(server_port, lake, monkeypatch):
    """orthopanel's requests pass through it, and those of `lake` do not."""
    with closing(s3_server.Relay(server_port)) as relay:
        monkeypatch.setenv("AWS_ENDPOINT_URL", s3_server.environment(relay.port)["AWS_ENDPOINT_URL"])
        yield relay
