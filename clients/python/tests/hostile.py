"""A host on loopback that stands before the real one, and changes what a test tells it to."""

import base64
import dataclasses
import http.client
import json
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit


def encode(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def part(token, index):
    return json.loads(base64.urlsafe_b64decode(token.split(".")[index] + "=="))


def kinds(token):
    return [kind for operation in part(token, 1)["operations"] for kind in operation]


class Host(ThreadingHTTPServer):
    """`attestation(body)` and `answer(token)` return a body, a (status, body), or None to hang up."""

    def __init__(self, credentials):
        super().__init__(("127.0.0.1", 0), Handler)
        self.real = urlsplit(credentials.url)
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.tls.load_verify_locations(cadata=credentials.ca)
        url = f"http://127.0.0.1:{self.server_port}"
        self.credentials = dataclasses.replace(credentials, url=url)
        self.tokens = []
        self.be_honest()
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def be_honest(self):
        self.attestation, self.answer = lambda body: body, self.forward

    def on(self, kind, answer):
        self.answer = lambda token: (answer if kind in kinds(token) else self.forward)(token)

    def forward(self, token):
        connection = http.client.HTTPSConnection(self.real.netloc, context=self.tls)
        if token is None:
            connection.request("GET", "/v1/attestation")
        else:
            connection.request("POST", "/v1/requests", token, {"Content-Type": "application/jose"})
        response = connection.getresponse()
        body = json.loads(response.read())
        connection.close()
        return body if response.status == 200 else (response.status, body)

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.reply(self.server.attestation(self.server.forward(None)))

    def do_POST(self):
        token = self.rfile.read(int(self.headers["Content-Length"])).decode()
        self.server.tokens.append(token)
        self.reply(self.server.answer(token))

    def reply(self, answer):
        if answer is not None:
            status, body = answer if isinstance(answer, tuple) else (200, answer)
            content = json.dumps(body).encode()
            self.send_response(status)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *arguments):
        pass
