"""A client for the service that adds almost nothing to a round trip: one kept-alive bare socket."""

import base64
import json
import re
import socket
import ssl
import time
from collections.abc import Mapping
from typing import Any, Self
from urllib.parse import quote, urlsplit

import msgspec
import numpy as np
from numpy.typing import ArrayLike

_CONTENT_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)")
_SERVER_TIMING = re.compile(rb"total;dur=([\d.]+)")
_LONGEST_HEAD = 1 << 16


class ServiceError(Exception):
    """The service refused a request, or could not be reached; `status` is then None."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


def pack_gains(gains_db: ArrayLike) -> str:
    """One user's gains as base64, which the service reads faster than a list."""
    return base64.b64encode(np.asarray(gains_db, "<f4").tobytes()).decode()


class Client:
    """Use each from one thread at a time."""

    def __init__(
        self, url: str = "http://127.0.0.1:8000", token: str | None = None, timeout_s: float = 10
    ) -> None:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError(f"the URL should look like http://127.0.0.1:8000, not {url!r}")
        if token and not re.fullmatch(r"[!-~]+", token):
            raise ValueError("the token should be printable ASCII without spaces")
        self.server_us = self.round_trip_us = 0.0
        """The latest request's time inside the service, and from first byte sent to last byte read."""
        self._host, self._is_tls = parts.hostname, parts.scheme == "https"
        self._port = parts.port or (443 if self._is_tls else 80)
        self._authority = parts.netloc.rpartition("@")[2]
        self._prefix, self._timeout_s = parts.path.rstrip("/"), timeout_s
        self._headers = f"host: {self._authority}\r\ncontent-type: application/json\r\n"
        self._headers += f"authorization: Bearer {token}\r\n" if token else ""
        self._socket: socket.socket | None = None

    def schedule(self, cell_id: str, report: Mapping[str, Any] | bytes) -> dict[str, Any]:
        """Post one TTI, as a mapping (numpy values are fine) or as JSON, and return the response."""
        body = report if isinstance(report, bytes) else encode_report(report)
        answer = self.request("POST", f"/v1/cells/{quote(cell_id, safe='')}/schedule", body)
        try:
            return _decode(answer)
        except msgspec.DecodeError:
            raise ServiceError(f"{self._authority} did not answer as a scheduler does", 200) from None

    def request(self, method: str, path: str, body: bytes = b"") -> bytes:
        """Call any route and return the body. Raises `ServiceError` unless the status is 2xx."""
        if not re.fullmatch(r"[A-Z]+ /[!-~]*", line := f"{method} {self._prefix}{path}"):
            raise ValueError(f"not a request line: {line!r}")
        message = f"{line} HTTP/1.1\r\n{self._headers}content-length: {len(body)}\r\n\r\n".encode() + body
        try:
            head, answer = self._exchange(message)
            status = int(head[9:12])
        except (OSError, ValueError) as error:
            self.close()
            cause = getattr(error, "strerror", None) or error
            raise ServiceError(f"no answer from the service at {self._authority}: {cause}") from error
        timing = _SERVER_TIMING.search(head)
        self.server_us = float(timing[1]) * 1e3 if timing else 0.0
        if not 200 <= status < 300:
            text = " ".join(answer[:1000].decode(errors="replace").split())
            raise ServiceError(f"the service at {self._authority} answered {status}: {text}", status)
        return answer

    def close(self) -> None:
        """Drop the connection. The next request opens a new one."""
        if self._socket is not None:
            self._socket.close()
        self._socket = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _exchange(self, message: bytes) -> tuple[bytes, bytes]:
        is_reused = self._socket is not None
        connection = self._socket = self._socket or self._connect()
        sent_ns = time.perf_counter_ns()
        try:
            connection.sendall(message)
            data = _receive(connection)
        except ConnectionError:
            if not is_reused:
                raise
            self.close()  # the service had let an idle connection go
            return self._exchange(message)
        while b"\r\n\r\n" not in data and len(data) < _LONGEST_HEAD:
            data += _receive(connection)
        head, _, body = data.partition(b"\r\n\r\n")
        head = head.lower()
        if not head.startswith(b"http/1."):
            raise ValueError("it does not speak HTTP")
        length = _CONTENT_LENGTH.search(head)
        while length and len(body) < int(length[1]):
            body += _receive(connection)
        self.round_trip_us = (time.perf_counter_ns() - sent_ns) / 1e3
        if not length or b"\r\nconnection: close" in head:
            self.close()
        return head, body

    def _connect(self) -> socket.socket:
        connection = socket.create_connection((self._host, self._port), self._timeout_s)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self._is_tls:
            return ssl.create_default_context().wrap_socket(connection, server_hostname=self._host)
        return connection


def _receive(connection: socket.socket) -> bytes:
    if data := connection.recv(1 << 16):
        return data
    raise ConnectionResetError("it closed the connection")


def _from_numpy(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise TypeError(f"cannot send a {type(value).__name__} as JSON")
    return value.tolist()


# Not msgspec: it would send a NaN weight as null, which means "left out".
_encode_text = json.JSONEncoder(separators=(",", ":"), default=_from_numpy, check_circular=False).encode
_decode = msgspec.json.Decoder(dict[str, Any]).decode


def encode_report(report: Mapping[str, Any]) -> bytes:
    """A request as JSON. It may hold numpy values."""
    return _encode_text(dict(report)).encode()
