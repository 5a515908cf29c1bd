"""A program that stands in for the presets' servers. Run it only in a network of the test's own.

Its arguments are a PEM file with its key and certificate, and a file that gets a line a request.
"""

import ssl
import sys
import zlib
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from tests.support import tiles

HEIGHT_M = 100


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        if "terrarium" in self.path:
            kind, body = "png", tiles.picture("PNG", (128, HEIGHT_M, 0))
        else:
            kind, body = "jpeg", tiles.jpeg(edition=zlib.crc32(self.path.encode()))
        with Path(sys.argv[2]).open("a") as log:
            log.write(f"{self.client_address[0]} {self.path}\n")
        head = f"HTTP/1.1 200 OK\r\nContent-Type: image/{kind}\r\nContent-Length: {len(body)}"
        self.wfile.write(f"{head}\r\n\r\n".encode() + body)

    def do_HEAD(self):
        """`satcached doctor` asks this."""
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")


class Server(ThreadingHTTPServer):
    request_queue_size = 128


if __name__ == "__main__":
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(sys.argv[1])
    server = Server(("", 443), Handler)
    server.socket = tls.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
    print("ready", flush=True)
    server.serve_forever()
