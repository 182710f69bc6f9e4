"""HTTP to one origin. It follows no redirect and uses no proxy."""

import http.client
import ipaddress
import os
import ssl
import time
from collections import deque
from typing import Any
from urllib.parse import urlsplit

from gec._errors import CredentialsError, Unreachable, Untrusted

_MAX_ANSWER = 128 << 20
# Less than the time for which the host keeps an idle connection.
_IDLE_SECONDS = 15


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class _Connection(http.client.HTTPConnection):
    """Writes a request's head and body at once, which wakes the host once and not twice."""

    _unsent = b""

    def send(self, data: Any) -> None:
        self._unsent += data

    def getresponse(self) -> http.client.HTTPResponse:
        request, self._unsent = self._unsent, b""
        super().send(request)
        return super().getresponse()


class _TlsConnection(_Connection, http.client.HTTPSConnection):
    pass


class Http:
    def __init__(self, url: str, ca: str | None) -> None:
        self._url, self._tls = url, None
        self._idle: deque[tuple[http.client.HTTPConnection, int, float]] = deque()
        try:
            parts = urlsplit(url)
            self._host, self._port = parts.hostname or "", parts.port
        except ValueError as error:
            raise CredentialsError(f"`url` is not a URL: {error}") from None
        self._base = parts.path.rstrip("/")
        if parts.scheme == "https" and self._host:
            self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            self._tls.minimum_version = ssl.TLSVersion.TLSv1_3
            try:
                if ca is None:
                    self._tls.load_default_certs()
                else:
                    self._tls.load_verify_locations(cadata=ca)
            except (ssl.SSLError, ValueError, TypeError):
                raise CredentialsError("`ca` is not a certificate in PEM") from None
        elif parts.scheme != "http" or not _is_loopback(self._host):
            raise CredentialsError(f"`url` must use https, unless it is on loopback: {url!r}")

    def request(self, path: str, token: str | None, deadline: float) -> tuple[int, bytes]:
        """Posts `token`, or gets without one. Returns the answer, whatever its status."""
        connection = self._connection()
        try:
            connection.timeout = max(deadline - time.monotonic(), 0.05)
            if connection.sock is not None:
                connection.sock.settimeout(connection.timeout)
            if token is None:
                connection.request("GET", self._base + path)
            else:
                headers = {"Content-Type": "application/jose"}
                connection.request("POST", self._base + path, token.encode(), headers)
            with connection.getresponse() as response:
                body = bytearray()
                while chunk := response.read1(1 << 16):
                    body += chunk
                    if len(body) > _MAX_ANSWER:
                        raise Untrusted(f"the answer is larger than {_MAX_ANSWER} bytes")
                    if response.length != 0 and time.monotonic() > deadline:
                        raise TimeoutError("timed out")
                if response.length:
                    raise http.client.IncompleteRead(bytes(body), response.length)
        except BaseException as error:
            connection.close()
            if isinstance(error, ssl.SSLCertVerificationError):
                why = f"{error.verify_message}; are the credentials for this deployment?"
                raise Untrusted(f"TLS with {self._url} failed: {why}") from None
            if isinstance(error, ConnectionRefusedError):
                raise Unreachable(f"no answer from {self._url}; is `gec up` running?") from error
            if isinstance(error, OSError | http.client.HTTPException):
                raise Unreachable(f"no answer from {self._url}: {error!r}") from error
            raise
        self._idle.append((connection, os.getpid(), time.monotonic()))
        return response.status, bytes(body)

    def _connection(self) -> http.client.HTTPConnection:
        try:
            while True:
                connection, process, since = self._idle.pop()
                # After a fork, the connection is the parent's.
                if process == os.getpid() and time.monotonic() - since < _IDLE_SECONDS:
                    return connection
                connection.close()
        except IndexError:
            if self._tls is None:
                return _Connection(self._host, self._port)
            return _TlsConnection(self._host, self._port, context=self._tls)

    def __del__(self) -> None:
        for connection, _, _ in self._idle:
            connection.close()
