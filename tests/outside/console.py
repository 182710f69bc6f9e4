"""Drives the console against a running deployment. GEC_SCREENSHOTS names a folder for pictures."""

import base64
import hashlib
import json
import os
import ssl
import subprocess
import sys
import time
import urllib.request
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import rfc8785
from browser import new_page
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)
from cryptography.hazmat.primitives.twofactor.totp import TOTP
from playwright.sync_api import Locator, Page, Route, expect

SCENE = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
DEPLOYMENT = Path(SCENE["deployment"])
PATIENCE_MS = 60_000


def key_of(name: str) -> bytes:
    return (DEPLOYMENT / "keys" / f"{name}.pem").read_bytes()


class Console:
    def __init__(self, page: Page) -> None:
        self.page = page
        self.main = page.locator("main")
        self.alert = page.get_by_role("alert")
        self.root = page.get_by_label("Root of trust")

    def button(self, name: str) -> Locator:
        return self.page.get_by_role("button", name=name, exact=True)

    def offer(self, name: str, key: bytes | None = None) -> None:
        pem = key_of(name) if key is None else key
        self.page.get_by_label("Private key").set_input_files(
            {"name": f"{name}.pem", "mimeType": "text/plain", "buffer": pem}
        )
        expect(self.page.get_by_label("Principal")).to_have_value(name)
        self.page.get_by_label("Principal").press("Enter")

    def enter(self, name: str, key: bytes | None = None) -> None:
        self.offer(name, key)
        expect(self.main.locator(".view")).to_be_visible()

    def sign_out(self) -> None:
        self.button("Sign out").click()
        self.shows_nothing()

    def go(self, fragment: str) -> None:
        """Opens a view, and waits until it has been read or has failed."""
        self.page.evaluate(
            """(fragment) => {
                history.pushState(null, "", "#" + fragment);
                dispatchEvent(new Event("hashchange"));
            }""",
            fragment,
        )
        expect(self.main.locator(".loading")).to_have_count(0)

    def search(self, identifier: str = "", event_type: str = "") -> None:
        self.page.get_by_label("Identifier").fill(identifier)
        self.page.get_by_label("Event type").select_option(event_type)
        self.button("Search").click()
        expect(self.main.locator(".loading")).to_have_count(0)

    def shows_nothing(self) -> None:
        expect(self.page.get_by_role("heading", name="Open the console")).to_be_visible()
        assert self.page.locator("nav a, .view").count() == 0

    def look(self, name: str) -> None:
        """Checks that no text became an element or a script, and that the page fits a phone."""
        assert self.page.locator("main img, main script, .planted").count() == 0
        assert self.page.evaluate("window.pwned") is None
        assert "\u202e" not in (self.main.text_content() or "")
        for width, scheme in [(360, "dark"), (1200, "light")]:
            self.page.set_viewport_size({"width": width, "height": 700})
            assert self.page.evaluate("document.documentElement.scrollWidth") <= width, name
            if folder := os.environ.get("GEC_SCREENSHOTS"):
                self.page.emulate_media(color_scheme="dark" if scheme == "dark" else "light")
                self.page.screenshot(path=Path(folder) / f"{name}-{width}.png", full_page=True)


def as_shown(words: str) -> str:
    return words.replace("\u202e", "\\u202e")


def views(console: Console) -> None:
    page, main, words = console.page, console.main, as_shown(SCENE["words"])
    sent: list[str] = []
    page.on("request", lambda request: sent.append(f"{request.url} {request.post_data}"))
    expect(console.root).to_contain_text("No root of trust")
    console.look("start")
    console.enter("auditor")
    expect(main).to_contain_text("ENCLAVE_ATTESTED")
    console.look("attestation")

    page.get_by_role("link", name="Sessions").press("Enter")
    expect(main.locator("tbody a")).to_have_text([f"Session {n}" for n in (4, 3, 2, 1)])
    expect(main.locator("td[data-column=State]")).to_have_text(
        ["TERMINATE_DECISION", "Open", "TERMINATE_DECISION", "NORMAL_COMPLETION"]
    )
    console.look("sessions")
    page.get_by_role("link", name="Session 2").click()
    expect(main.locator(".card").nth(1)).to_contain_text("Its signature verifies")
    for event_type in ["IDP_SUBMITTED", "HEM_TRIGGERED", "DRR_RECORDED"]:
        main.locator("summary", has_text=event_type).press("Enter")
    expect(main.locator("details[open] dd").get_by_text(words, exact=True)).to_have_count(3)
    console.look("session")

    console.go(f"sessions/{SCENE['long']}")
    expect(main.locator(".entries li")).to_have_count(50)
    console.button("Later").click()
    expect(main.locator(".entries li").last).to_contain_text("SAR_GENERATED")
    numbers = [int(text) for text in main.locator(".sequence").all_text_contents()]
    assert numbers == sorted(set(numbers))
    assert main.locator("summary", has_text="IDP_SUBMITTED").count() == 16
    expect(console.button("Later")).to_be_hidden()

    console.go("escalations")
    expect(main.locator(".card", has_text=words)).to_contain_text([SCENE["waiting"]])
    console.look("escalations")
    console.go("alerts")
    expect(main.locator("tbody tr").last).to_contain_text("TERMINATE_DECISION")
    expect(main.locator("tbody td").last).to_have_text("auditor")
    console.look("alerts")

    console.go("search")
    console.search("needle", "IDP_SUBMITTED")
    expect(main.locator(".entries li")).to_have_count(1)
    console.search(event_type="MANDATE_REVOKED")
    expect(main.locator(".gist").first).to_have_text(words)
    console.look("search")
    console.search("nowhere", "IDP_SUBMITTED")
    expect(main.get_by_text("No entry matches.")).to_be_visible()
    for term in [SCENE["words"], "pat@example.org"]:
        console.search(term)
        expect(console.alert).to_contain_text("contains")
        console.look("refused")
    console.go(f"sessions/{SCENE['words']}")
    expect(console.alert).to_contain_text("UUID")
    console.look("bad-link")

    console.sign_out()
    secret = key_of("auditor").decode().splitlines()[1]
    origin = SCENE["url"].removesuffix("console")
    assert sent and all(line.startswith(origin) and secret not in line for line in sent)
    stored = "async () => localStorage.length + sessionStorage.length + document.cookie.length"
    assert page.evaluate(f"{stored} + (await indexedDB.databases()).length") == 0


def access(console: Console) -> None:
    page, main = console.page, console.main
    stranger = ed25519.Ed25519PrivateKey.generate()
    unknown = stranger.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    p256 = ec.generate_private_key(ec.SECP256R1())
    public = p256.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    sec1 = p256.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption())
    for name, key, why in [
        ("bot", None, "OUT_OF_SCOPE"),
        ("nobody", unknown, "UNAUTHENTICATED"),
        ("auditor", unknown, "UNAUTHENTICATED"),
        ("<b class=planted>", unknown, "REQUEST_MALFORMED"),
        ("public", public, "That is a public key"),
        ("sec1", sec1, "PKCS#8"),
        ("empty", b"", "not a private key"),
        ("cut", unknown[:40] + unknown[-27:], "not an Ed25519"),
        ("large", b"x" * 70_000, "too large"),
    ]:
        console.offer(name, key)
        expect(console.alert).to_contain_text(why)
        console.shows_nothing()
    console.look("turned-away")

    (DEPLOYMENT / "p256.pub").write_bytes(public)
    add = ["principal", "add", "p256", "--type", "audit", "--public-key", DEPLOYMENT / "p256.pub"]
    subprocess.run([SCENE["gec"], "--dir", DEPLOYMENT, *add], check=True, capture_output=True)
    pem = p256.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    console.enter("p256", pem.replace("\n", "\r\n").encode("utf-16"))
    console.sign_out()

    console.enter("reviewer")
    expect(page.locator("nav a")).to_have_text(["Attestation", "Escalations"])
    expect(main.locator(".card", has_text=as_shown(SCENE["words"]))).to_contain_text(["Decide by"])
    console.look("reviewer")
    console.sign_out()

    console.enter("regulator")
    console.go("sessions")
    expect(main.locator("tbody a")).to_have_text(["Session 2"])
    console.go(f"sessions/{SCENE['long']}")
    expect(main).to_contain_text("outside your grant")
    console.go("escalations")
    expect(main.get_by_text("No escalation waits")).to_be_visible()
    console.look("empty")
    remove = [SCENE["gec"], "--dir", DEPLOYMENT, "principal", "remove", "regulator"]
    subprocess.run(remove, check=True, capture_output=True)
    console.button("Refresh").click()
    console.shows_nothing()


def rehash(entry: Any) -> None:
    payload = hashlib.sha256(rfc8785.dumps(entry["payload"])).digest()
    previous = bytes.fromhex(entry["previous_hash"].removeprefix("sha256:"))
    fields = uuid.UUID(entry["entry_id"]).bytes + entry["sequence"].to_bytes(8)
    entry["payload_hash"] = f"sha256:{payload.hex()}"
    entry["chain_hash"] = f"sha256:{hashlib.sha256(fields + payload + previous).hexdigest()}"


def tampering(console: Console) -> None:
    page, main = console.page, console.main
    earlier: list[Any] = []
    trusting = ssl.create_default_context(cafile=DEPLOYMENT / "tls/ca.pem")
    host = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=trusting)
    )

    def through(path: str, edit: Callable[[Any], Any], view: str = "escalations") -> None:
        """Shows a view while the answers at `path` pass through `edit`."""

        def handle(route: Route) -> None:
            sent = route.request.post_data_buffer
            with host.open(route.request.url, sent) as answer:
                body = json.load(answer)
            edit(body)
            route.fulfill(json=body)

        page.route(f"**{path}", handle)
        console.go(view)
        page.unroute(f"**{path}")

    def reword(body: Any) -> None:
        body["rows"][0][0]["payload"]["record"]["goal_summary"] = "forged"

    def reword_and_rehash(body: Any) -> None:
        reword(body)
        rehash(body["rows"][0][0])

    def reword_sar(body: Any) -> None:
        body["rows"][1][0]["sar"]["agent_id"] = "forged"

    console.enter("auditor")
    through("/v1/requests", earlier.append)
    expect(main).to_contain_text("Its hashes match. Its signature verifies.")
    console.look("honest")
    edits: list[tuple[Callable[[Any], Any], str]] = [
        (reword, "does not match its hashes"),
        (lambda body: body["rows"][0][0].update(sequence=1), "does not match its hashes"),
        (lambda body: body["rows"][0][0].pop("payload"), "does not match its hashes"),
        (reword_and_rehash, "does not verify"),
        (lambda body: body["acknowledgement"].update(sequence=1), "not signed by the attested key"),
        (lambda body: body.update(earlier[0]), "for another request"),
        (lambda body: body.pop("acknowledgement"), "no acknowledgement"),
        (lambda body: body.pop("rows"), "no rows"),
    ]
    for edit, why in edits:
        through("/v1/requests", edit)
        expect(console.alert).to_contain_text(why)
        assert main.locator(".view").count() == 0
    console.look("tampered")
    through("/v1/requests", reword_sar, f"sessions/{SCENE['terminated']}")
    expect(console.alert).to_contain_text("The SAR is not that")
    console.button("Try again").click()
    expect(main).to_contain_text("Session Audit Record")
    console.look("honest-session")

    def unsign(body: Any) -> None:
        for entry in body["rows"][0]:
            for field in ["kernel_signature", "gec_signature"]:
                entry["payload"]["record"].pop(field, None)
            rehash(entry)

    for view in ["escalations", "alerts"]:
        console.go(view)
        expect(main.locator(".view")).not_to_contain_text("Not verified")
        through("/v1/requests", unsign, view)
        expect(main.locator(".view")).to_contain_text("Not verified")
        expect(main.locator(".card").filter(has_not_text="Not verified")).to_have_count(0)

    def expire(body: Any) -> None:
        for row in (row for rows in body["rows"] for row in rows if "sar" not in row):
            entry = row.get("entry", row)
            entry.update(expired_by=999, session=1, event_type=entry.pop("payload")["event_type"])

    for view in ["sessions", f"sessions/{SCENE['terminated']}", "escalations", "alerts"]:
        through("/v1/requests", expire, view)
        expect(main.locator(".view")).to_contain_text("expired")

    through("/v1/requests", lambda body: body.update(rows=[[{"continue_from": 1}]]))
    expect(main).to_contain_text("Nothing matches in this part")
    console.button("Later").click()
    expect(main).to_contain_text(SCENE["waiting"])

    through("/v1/attestation", lambda body: body["evidence"]["binding"].update(policy_version=9))
    expect(console.root).to_contain_text("The root of trust is unknown")

    def emulate(body: Any) -> None:
        header, payload, signature = body["result"].split(".")
        claims = json.loads(base64.urlsafe_b64decode(payload + "=="))
        claims["submods"]["gec"]["ear_status"] = "affirming"
        claims["gec_key_certificate"]["root_of_trust"] = "emulated"
        payload = base64.urlsafe_b64encode(json.dumps(claims).encode()).decode()
        body["result"] = f"{header}.{payload}.{signature}"

    through("/v1/attestation", emulate)
    expect(console.root).to_contain_text("Emulated root of trust")
    expect(console.alert).to_contain_text("not signed by the attested key")

    page.clock.set_fixed_time(time.time() + 7200)
    page.reload()
    expect(console.root).to_contain_text("The attestation has expired")
    page.clock.set_fixed_time(time.time())
    console.enter("auditor")

    page.route("**/v1/**", lambda route: route.abort())
    console.go("alerts")
    expect(console.alert).to_contain_text("The host does not answer")


def sign_in(console: Console) -> None:
    page, main = console.page, console.main
    page.clock.install()
    page.reload()
    console.enter("auditor")
    page.clock.fast_forward("16:00")
    expect(main).to_contain_text("the key is forgotten")
    console.shows_nothing()
    page.clock.set_system_time(time.time())

    totp = TOTP(base64.urlsafe_b64decode(SCENE["secret"] + "="), 6, hashes.SHA1(), 30)
    console.offer("admin")
    field = page.get_by_label("Code from your authenticator")
    expect(field).to_be_focused()
    for code, why in [("12", "six digits"), (totp.generate(0).decode(), "TOTP_INVALID")]:
        field.fill(code)
        field.press("Enter")
        expect(console.alert).to_contain_text(why)
        assert page.locator("nav a, .view").count() == 0
    console.look("totp")
    field.fill(totp.generate(max(int(time.time()), (SCENE["used_step"] + 1) * 30)).decode())
    field.press("Enter")
    expect(main).to_contain_text("ENCLAVE_ATTESTED")

    # A Governance Admin's sign-in lasts 30 minutes, however busy they are.
    for _ in range(2):
        page.clock.fast_forward("11:00")
        page.keyboard.press("Shift")
        expect(main.locator(".view")).to_be_visible()
    page.clock.fast_forward("11:00")
    console.shows_nothing()


def server_key_pin() -> str:
    certificate = x509.load_pem_x509_certificate((DEPLOYMENT / "tls/server.pem").read_bytes())
    key = certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    return base64.b64encode(hashlib.sha256(key).digest()).decode()


def run() -> None:
    scenario = {each.__name__: each for each in (views, access, tampering, sign_in)}
    expect.set_options(timeout=PATIENCE_MS)
    with new_page(f"--ignore-certificate-errors-spki-list={server_key_pin()}") as page:
        page.set_default_timeout(PATIENCE_MS)
        errors: list[str] = []
        page.on("pageerror", lambda error: errors.append(error.message))
        page.on("console", lambda said: errors.extend([said.text] if "Policy" in said.text else []))
        response = page.goto(SCENE["url"] + "/")
        assert response and "frame-ancestors 'none'" in response.headers["content-security-policy"]
        scenario[SCENE["scenario"]](Console(page))
        assert not errors, errors
    print(json.dumps(SCENE["scenario"]))


if __name__ == "__main__":
    run()
