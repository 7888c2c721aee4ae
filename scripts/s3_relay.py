"""What the benchmarks on S3 share: buckets on the Ceph of with-services, and a relay in front of it."""
import os
import socket
import subprocess
import threading
import time
from dataclasses import dataclass
from xml.etree import ElementTree

ENDPOINT = os.environ["SEQBAK_TEST_S3_ENDPOINT"]
KEY_ID = "owner"
SECRET_KEY = "test/secret+key"
REQUEST_STARTS = (b"GET /", b"PUT /", b"HEAD /", b"POST /", b"DELETE /")


@dataclass
class Traffic:
    """What has passed a relay. The bytes include HTTP's own."""

    up: int = 0
    down: int = 0
    requests: int = 0


class Relay:
    """Passes connections on to Ceph, adds `delay` seconds to every request, and counts."""

    def __init__(self, delay: float) -> None:
        self.delay = delay
        self.traffic = Traffic()
        self.counting = threading.Lock()
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.endpoint = f"http://127.0.0.1:{self.listener.getsockname()[1]}"
        threading.Thread(target=self.accept, daemon=True).start()

    def take_traffic(self) -> Traffic:
        """The traffic since the last call."""
        with self.counting:
            traffic = self.traffic
            self.traffic = Traffic()
        return traffic

    def accept(self) -> None:
        while True:
            client = self.listener.accept()[0]
            server = socket.create_connection(("127.0.0.1", int(ENDPOINT.rsplit(":", 1)[1])))
            for source, sink in ((client, server), (server, client)):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                threading.Thread(target=self.pump, args=(source, sink, sink is server), daemon=True).start()

    def pump(self, source: socket.socket, sink: socket.socket, is_upward: bool) -> None:
        try:
            while data := source.recv(1 << 20):
                starts_request = is_upward and data.startswith(REQUEST_STARTS)
                if starts_request:
                    time.sleep(self.delay)
                with self.counting:
                    self.traffic.requests += starts_request
                    if is_upward:
                        self.traffic.up += len(data)
                    else:
                        self.traffic.down += len(data)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)
        except OSError:
            pass  # The other side has gone.


def request(method: str, path: str) -> bytes:
    """Asks Ceph itself, with curl."""
    signing = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", f"{KEY_ID}:{SECRET_KEY}"]
    command = ["curl", "-fsS", "--noproxy", "*", "-X", method, *signing, "-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
    return subprocess.run([*command, f"{ENDPOINT}/{path}"], stdout=subprocess.PIPE, check=True).stdout


def new_bucket() -> str:
    bucket = f"bench-{time.time_ns()}"
    request("PUT", bucket)
    return bucket


def stored_bytes(bucket: str) -> int:
    listing = ElementTree.fromstring(request("GET", bucket))
    if listing.findtext("{*}IsTruncated") != "false":
        raise SystemExit(f"{bucket} has more objects than one listing holds")
    return sum(int(size.text or "") for size in listing.iterfind("{*}Contents/{*}Size"))


def environment(relay: Relay, bucket: str) -> dict[str, str]:
    """For a repository of seqbak or restic in `bucket`."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    env.update(AWS_ENDPOINT_URL=relay.endpoint, AWS_ACCESS_KEY_ID=KEY_ID, AWS_SECRET_ACCESS_KEY=SECRET_KEY)
    env.update(SEQBAK_REPOSITORY=f"s3://{bucket}", SEQBAK_PASSWORD="benchmark")
    env.update(RESTIC_REPOSITORY=f"s3:{relay.endpoint}/{bucket}", RESTIC_PASSWORD="benchmark")
    return env
