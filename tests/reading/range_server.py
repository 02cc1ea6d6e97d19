"""Serves one file by range on loopback, failing every so many requests, and logs the bytes sent.

It runs as its own process: GDAL can hold the interpreter's lock while it waits for an answer.
"""

import itertools
import re
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

DATA, FAIL_EVERY = Path(sys.argv[1]).read_bytes(), int(sys.argv[2])
REQUESTS = itertools.count(1)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if not self.path.split("?")[0].endswith("/scene.tif"):
            return self.send_error(404)
        if self.command == "HEAD" and "/only-get/" in self.path:
            return self.send_error(501)
        failure, turn = divmod(next(REQUESTS), FAIL_EVERY)
        if turn == 0:
            return self.send_error(503) if failure % 2 else self.connection.close()
        asked = re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        first, last = map(int, asked.groups()) if asked else (0, len(DATA))
        body = DATA[first : last + 1]
        self.send_response(206 if asked else 200)
        self.send_header("Accept-Ranges", "bytes")
        self.send_header("Content-Length", str(len(body)))
        if asked:
            self.send_header("Content-Range", f"bytes {first}-{first + len(body) - 1}/{len(DATA)}")
        self.end_headers()
        if self.command == "GET":
            with open("sent.log", "a") as log:
                print(len(body), file=log)
            self.wfile.write(body)
        return None

    do_HEAD = do_GET


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(server.server_port, flush=True)
server.serve_forever()
