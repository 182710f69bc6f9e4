"""Receives Security Event Tokens by push (RFC 8935), and checks them with PyJWT.

Arguments: the port, the GEC's URL, and its CA file. Prints the claims of each token that holds.
"""

import json
import ssl
import sys
import urllib.request
from http.server import BaseHTTPRequestHandler, HTTPServer

import jwt

port, gec_url, ca_file = sys.argv[1:]
opener = urllib.request.build_opener(
    urllib.request.ProxyHandler({}),
    urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca_file)),
)


def fetch(url):
    with opener.open(url) as response:
        return json.load(response)


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        token = self.rfile.read(int(self.headers["Content-Length"]))
        assert self.headers["Content-Type"] == "application/secevent+jwt"
        header = jwt.get_unverified_header(token)
        assert header["typ"] == "secevent+jwt"
        transmitter = fetch(f"{gec_url}/.well-known/ssf-configuration")
        key = jwt.PyJWKSet.from_dict(fetch(transmitter["jwks_uri"]))[header["kid"]]
        claims = jwt.decode(
            token, key, ["EdDSA"], issuer=transmitter["issuer"], audience="auditor", leeway=5
        )
        print(json.dumps(claims), flush=True)
        self.send_response(202)
        self.send_header("Content-Length", "0")
        self.end_headers()


HTTPServer(("127.0.0.1", int(port)), Receiver).serve_forever()
