"""A loopback proxy that adds a round-trip time and shares one bandwidth among its connections."""

import socket
import threading
import time
from contextlib import suppress

ROUND_TRIP_SECONDS = 0.020
BYTES_PER_SECOND = 100e6


class Proxy:
    def __init__(self, upstream_port: int) -> None:
        self.upstream_port = upstream_port
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self.listener.getsockname()[1]
        self.lock = threading.Lock()
        self.link_free_at = 0.0
        self.carried = 0
        threading.Thread(target=self.accept, daemon=True).start()

    def take_megabytes(self) -> float:
        """What has come from the server since the last call. What was fetched ahead is given time to count."""
        time.sleep(0.5)
        with self.lock:
            carried, self.carried = self.carried, 0
        return carried / 1e6

    def accept(self) -> None:
        while True:
            threading.Thread(target=self.relay, args=(self.listener.accept()[0],), daemon=True).start()

    def relay(self, client: socket.socket) -> None:
        # The handshake costs a round trip, and so does each request.
        time.sleep(ROUND_TRIP_SECONDS)
        with client, socket.create_connection(("127.0.0.1", self.upstream_port)) as server, suppress(OSError):
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self.respond, args=(server, client), daemon=True).start()
            while request := client.recv(1 << 16):
                time.sleep(ROUND_TRIP_SECONDS)
                server.sendall(request)
            server.shutdown(socket.SHUT_RDWR)

    def respond(self, server: socket.socket, client: socket.socket) -> None:
        with suppress(OSError):
            while data := server.recv(1 << 18):
                with self.lock:
                    # A millisecond of slack makes up for sleeping too long.
                    self.link_free_at = max(self.link_free_at, time.monotonic() - 0.001) + len(data) / BYTES_PER_SECOND
                    self.carried += len(data)
                    due = self.link_free_at
                time.sleep(max(0, due - time.monotonic()))
                client.sendall(data)
