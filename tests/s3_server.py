"""A real S3 server on loopback, which is SeaweedFS, and a relay that counts its traffic or cuts it.

As a script it serves until it is terminated, and writes its port to the file that it is given.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

HOST = "127.0.0.1"
KEY, SECRET = "MADEUPKEYFORTESTS", "made/up+secret-for-tests"
# A second identity, which may read only the folder shop/ of the bucket `guarded`.
NARROW_KEY = "MADEUPNARROWKEY"
_START_SECONDS = 90


def find_weed():
    """On the PATH, or where .ci/run installs it."""
    return shutil.which("weed") or shutil.which("weed", path=Path(sys.prefix, "seaweedfs", "bin"))


def environment(port):
    """With these, and no other AWS_ variable, a client contacts nothing but this port."""
    return {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{port}",
        "AWS_REGION": "us-east-1",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": HOST,
        "no_proxy": HOST,
    }


@contextmanager
def serving():
    """Yields the port, once it is open."""
    with ExitStack() as held:
        flags = [
            f"-{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")
        ]
        ports = {flag: held.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for flag in flags}
    with tempfile.TemporaryDirectory(prefix="s3-") as folder, Path(folder, "log").open("wb") as log:
        rights = {KEY: ["Admin"], NARROW_KEY: ["Read:guarded/shop/*", "List:guarded/shop/*"]}
        identities = [
            {"name": key, "credentials": [{"accessKey": key, "secretKey": SECRET}], "actions": actions}
            for key, actions in rights.items()
        ]
        Path(folder, "keys.json").write_text(json.dumps({"identities": identities}))
        command = [
            *(find_weed(), "server", f"-dir={folder}", f"-ip={HOST}", f"-ip.bind={HOST}"),
            *("-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-volume.max=200"),
            *("-volume.minFreeSpace=0", f"-filer.localSocket={folder}/filer", f"-s3.localSocket={folder}/s3"),
            *("-s3", "-s3.config=keys.json", "-s3.port.iceberg=0"),
            *(f"{flag}={port}" for flag, port in ports.items()),
        ]
        server = subprocess.Popen(command, cwd=folder, env={"HOME": folder}, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _is_open(ports["-s3.port"]):
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"SeaweedFS did not start:\n{Path(log.name).read_text()[-2000:]}")
                time.sleep(0.1)
            yield ports["-s3.port"]
        finally:
            server.kill()
            server.wait()
            # It puts these in /tmp, whatever it is told.
            for port in ports.values():
                for leftover in Path("/tmp").glob(f"seaweedfs-*-grpc-{port}.sock"):
                    leftover.unlink()


def _is_open(port):
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


class Relay:
    """Stands between a client and the server. Past `limit` bytes of replies, it drops every connection."""

    def __init__(self, server_port):
        self._server_port, self._listener = server_port, socket.create_server((HOST, 0), backlog=128)
        self.port = self._listener.getsockname()[1]
        self.requests, self.replied, self.limit = [], 0, float("inf")
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        with suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                server = socket.create_connection((HOST, self._server_port))
                for ends in ((client, server, False), (server, client, True)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, sender, receiver, is_reply):
        with sender, suppress(OSError):
            while content := sender.recv(1 << 16):
                if is_reply:
                    self.replied += len(content)
                else:
                    self.requests.append(content.partition(b" HTTP/")[0].decode(errors="replace"))
                if self.replied > self.limit:
                    break
                receiver.sendall(content)
            receiver.shutdown(socket.SHUT_RDWR)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    with serving() as port:
        Path(sys.argv[1]).write_text(str(port))
        signal.pause()
