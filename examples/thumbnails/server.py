"""Makes thumbnails: POST an image to /?size=128, and get a JPEG back. It knows nothing of KaiS."""

import io
import signal
import sys
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

from PIL import Image, ImageOps

DEFAULT_SIZE, LARGEST_SIZE = 128, 2048


def thumbnail(picture: bytes, size: int) -> bytes:
    if not 1 <= size <= LARGEST_SIZE:
        raise ValueError(f"the size must be from 1 to {LARGEST_SIZE}")
    image = ImageOps.exif_transpose(Image.open(io.BytesIO(picture))).convert("RGB")
    image.thumbnail((size, size))
    answer = io.BytesIO()
    image.save(answer, "JPEG")
    return answer.getvalue()


class Thumbnails(BaseHTTPRequestHandler):
    """Answers a POST of an image with its thumbnail."""

    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        self._answer(b"POST an image to get its thumbnail.\n", "text/plain")

    def do_POST(self) -> None:
        try:
            picture = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            size = parse_qs(urlsplit(self.path).query).get("size", [DEFAULT_SIZE])[0]
            answer = thumbnail(picture, int(size))
        except (OSError, ValueError, Image.DecompressionBombError) as error:
            self.send_error(HTTPStatus.BAD_REQUEST, explain=str(error))
        else:
            self._answer(answer, "image/jpeg")

    def _answer(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)


if __name__ == "__main__":
    host, port = sys.argv[1:]
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    ThreadingHTTPServer((host, int(port)), Thumbnails).serve_forever()
