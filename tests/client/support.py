"""What the tests of the client and of the command line share."""

import re
import select
import socket
import socketserver
import threading
from contextlib import contextmanager, suppress

ROSENBROCK = {
    "x0": [-1.2, 1],
    "objective": "100*(x2 - x1^2)^2 + (1 - x1)^2",
    "method": {"preset": "scipy"},
}
SCIPY_F = 8.177661197416674e-10
EXTERNAL = {"x0": [1.0, 2.0], "objective": {"type": "external"}}


@contextmanager
def closed_port():
    """The URL of a port that is ours, and on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


class Relay(socketserver.ThreadingTCPServer):
    """Stands between a client and a test's server. `alter` may change or lose each answer.

    It is called with a request's bytes and a piece of the answer. None breaks the connection.
    """

    daemon_threads = True

    def __init__(self, url):
        super().__init__(("127.0.0.1", 0), _Relayed)
        self.point_at(url)
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        self.alter = lambda request, answer: answer
        self.requests = []
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def point_at(self, url):
        self.target = "127.0.0.1", int(url.rpartition(":")[2])

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Relayed(socketserver.BaseRequestHandler):
    def handle(self):
        client, relay, request = self.request, self.server, b""
        with suppress(OSError), socket.create_connection(relay.target) as server:
            while True:
                source = select.select([client, server], [], [])[0][0]
                if not (data := source.recv(1 << 16)):
                    return
                if source is client:
                    if re.match(rb"[A-Z]+ /", data):
                        relay.requests.append(request := data)
                    server.sendall(data)
                elif (answer := relay.alter(request, data)) is None:
                    return
                else:
                    client.sendall(answer)
