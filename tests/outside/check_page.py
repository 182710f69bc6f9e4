"""Checks the regulator's page in Chromium: check_page.py PAGE EXPORT TRUST [--independent].

The export is valid, holds package.json and a SAR, and has no hardware root of trust. With
--independent, it must pass with independent parties required. Without, it must fail then.
"""

import argparse
import base64
import gzip
import io
import json
import re
import select
import socket
import tarfile
import zipfile
from pathlib import Path

from browser import new_page
from playwright.sync_api import Frame, Page

Files = dict[str, bytes]
File = tuple[str, bytes]

MARKUP = "<img src=x onerror=alert(1)>"
# A regulator can be sent a file of this size by e-mail.
MOST_BYTES = 10 << 20
# A module whose one export, `text`, traps.
TRAP = b"\0asm\1\0\0\0\1\4\1\x60\0\0\3\2\1\0\7\x08\1\4text\0\0\x0a\5\1\3\0\0\x0b"


def zipped(files: Files, folder: str = "") -> File:
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(folder + name, content)
    return "export.zip", out.getvalue()


def tarred(files: Files, folder: str = "", suffix: str = "gz") -> File:
    out = io.BytesIO()
    with tarfile.open(fileobj=out, mode=f"w:{suffix}") as archive:
        for name, content in files.items():
            header = tarfile.TarInfo(folder + name)
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return f"export.tar.{suffix}".rstrip("."), out.getvalue()


def edited(content: bytes) -> bytes:
    """With the last entry that has a time moved to another century."""
    *_, time = re.finditer(rb'"(?:recorded_at|timestamp)": ?"20', content)
    return content[: time.end() - 1] + b"1" + content[time.end() :]


class Reader:
    """Uses one page for every record, so that whatever one leaves behind meets the next.

    It uses the keyboard: a click straight after a scroll can land in the report's frame.
    """

    def __init__(self, page: Page, trust: bytes) -> None:
        self.page, self.trust = page, trust

    def choose(
        self,
        record: File,
        trust: bytes | None = None,
        require: str = "",
        checkpoints: tuple[File, ...] = (),
        acknowledgements: tuple[File, ...] = (),
    ) -> None:
        for label, files in {
            "#record": [record],
            "#trust": [("trust.json", self.trust if trust is None else trust)],
            "#checkpoints": checkpoints,
            "#acknowledgements": acknowledgements,
        }.items():
            chosen = [{"name": name, "mimeType": "", "buffer": it} for name, it in files]
            self.page.set_input_files(label, chosen)
        for demand in ["hardware", "independent"]:
            if self.page.is_checked(f"#{demand}") != (demand == require):
                self.page.press(f"#{demand}", "Space")
        self.assert_no_result()

    def assert_no_result(self) -> None:
        assert self.page.locator("iframe, #save[href]").count() == 0
        assert self.page.text_content("#status") == ""

    def verify(self, record: File, **choices) -> str:
        """The error, if there is one."""
        self.choose(record, **choices)
        self.page.press("#verify", "Enter")
        self.page.wait_for_selector("iframe, #error:not(:empty)")
        return self.page.inner_text("#error")

    def report(self, verdict: str, record: File, **choices) -> Frame:
        error = self.verify(record, **choices)
        assert not error, error
        frame = self.page.wait_for_selector("iframe").content_frame()
        frame.wait_for_selector("footer")
        assert frame.inner_text("h1") == verdict, frame.inner_text("main")[:2000]
        assert frame.title().split(":")[0] in self.page.inner_text("#status")
        return frame

    def valid(self, record: File, **choices) -> Frame:
        return self.report("VALID", record, **choices)

    def invalid(self, code: str, record: File, **choices) -> Frame:
        frame = self.report("NOT VALID", record, **choices)
        findings = frame.locator(".remarks").first.text_content()
        assert re.search(code, findings), findings
        return frame

    def refused(self, why: str, record: File, **choices) -> None:
        error = self.verify(record, **choices)
        assert error.startswith("Nothing was verified") and why in error, (why, error)
        self.assert_no_result()


def check_good(reader: Reader, files: Files) -> None:
    package = files["package.json"]
    assert "Audit Package" in reader.valid(("package.json", package)).inner_text(".masthead")
    for encoding in ["utf-8-sig", "utf-16", "utf-16-be"]:
        saved, trust = (
            (text.decode() + "\n").replace("\n", "\r\n").encode(encoding)
            for text in [package, reader.trust]
        )
        reader.valid(("package.json", saved), trust=trust)

    litter = {"__MACOSX/out/._log.jsonl": b"x", "out/sars/._a.json": b"x", ".DS_Store": b"x"}
    from_a_mac = {f"out/{name}": content for name, content in files.items()} | litter
    for record in [
        zipped(files),
        zipped(from_a_mac),
        tarred(files, "./"),
        tarred(files, "out/", ""),
    ]:
        assert "Export" in reader.valid(record).inner_text(".masthead")


def check_report_works(reader: Reader, files: Files) -> None:
    page, frame = reader.page, reader.valid(zipped(files))
    assert frame.evaluate("getComputedStyle(document.querySelector('.banner')).display") == "grid"
    assert frame.is_visible("#find"), "its script did not run"
    frame.press("nav a[href='#sessions']", "Enter")
    frame.wait_for_selector("#sessions:target")
    with page.expect_download() as download:
        page.press("#save", "Enter")
    saved = Path(download.value.path()).read_text(encoding="utf-8")
    assert saved.startswith("<!DOCTYPE html>") and f"<title>{frame.title()}</title>" in saved

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390, "too wide for a phone"
    page.set_viewport_size({"width": 1200, "height": 900})
    page.press("#hardware", "Space")
    reader.assert_no_result()


def check_tampered(reader: Reader, files: Files) -> None:
    # Without the package, a fault can be found only in the log.
    log = {name: content for name, content in files.items() if name != "package.json"}
    reader.invalid(
        "ENTRY_EDITED|CHAIN_BROKEN", zipped(log | {"log.jsonl": edited(files["log.jsonl"])})
    )
    sar = next(name for name in files if name.startswith("sars/"))
    reader.invalid("SAR_MISSING", tarred({name: files[name] for name in files if name != sar}))
    reader.invalid("PACKAGE_EDITED", ("package.json", edited(files["package.json"])))

    # The right trust file is in the archive, and must not be used.
    wrong = json.loads(reader.trust) | {"gec_instance_ids": ["0" * 64]}
    archive = zipped(files | {"trust.json": reader.trust})
    reader.invalid("INSTANCE_MISMATCH", archive, trust=json.dumps(wrong).encode())

    frame = reader.invalid("FILE_UNEXPECTED", (MARKUP, zipped(files | {MARKUP: b""})[1]))
    assert frame.text_content("main").count(MARKUP) >= 2 and frame.locator("img").count() == 0


def check_demands(reader: Reader, files: Files, is_independent: bool) -> None:
    record = zipped(files)
    reader.invalid("HARDWARE_REQUIRED", record, require="hardware")
    if is_independent:
        reader.valid(record, require="independent")
    else:
        reader.invalid("INDEPENDENCE_REQUIRED", record, require="independent")
    first = json.loads(reader.trust) | {"version": 1}
    for member in ["parties", "releases", "witness_threshold"]:
        first.pop(member, None)
    trust = json.dumps(first).encode()
    reader.invalid("INDEPENDENCE_REQUIRED", record, trust=trust, require="independent")

    without = reader.valid(record).text_content("main")
    fetched = ("fetched", files["checkpoint"])
    assert reader.valid(record, checkpoints=(fetched,)).text_content("main") != without
    reader.refused("second: ", record, checkpoints=(fetched, ("second", b"garbage")))
    reader.refused("kept, line 1: it is not an ack", record, acknowledgements=(("kept", b"{}"),))


def check_errors(reader: Reader, files: Files) -> None:
    name, archive = zipped(files)
    reader.refused(f"{MARKUP}: it is not a package or an archive", (MARKUP, bytes(range(256))))
    assert reader.page.locator("img").count() == 0
    reader.refused("it is not a package or an archive", ("empty", b""))
    reader.refused("damaged", (name, archive[: len(archive) // 2]))
    reader.refused("nothing of an export", zipped({"letter.txt": b"Dear"}))
    reader.refused("leads out", tarred(files | {"../log.jsonl": b""}))
    reader.refused("twice", zipped(files | {"./log.jsonl": b""}))
    reader.refused("the trust file cannot be read", (name, archive), trust=b"garbage")
    reader.refused("larger than 8 MiB", (name, archive), trust=b" " * (9 << 20))

    # Gzip members may follow one another, so this is a whole archive and costs nothing to make.
    header = tarfile.TarInfo("log.jsonl")
    header.size = 1025 << 20
    bomb = gzip.compress(header.tobuf()) + gzip.compress(bytes(1 << 20)) * 1026
    reader.refused("more than 1 GiB", ("bomb.tar.gz", bomb))


def check_interruptions(reader: Reader, files: Files) -> None:
    page, record = reader.page, zipped(files)
    reader.choose(record)
    # In one task, so that the checks cannot end between the two.
    page.evaluate("for (const id of ['verify', 'stop']) document.getElementById(id).click()")
    assert "you stopped" in page.inner_text("#error") and not page.is_visible("#progress")

    reader.valid(record)
    code = base64.b64encode(gzip.compress(TRAP)).decode()
    page.evaluate("code => { document.getElementById('code').textContent = code }", code)
    page.press("#verify", "Enter")
    page.wait_for_selector("#error:not(:empty)")
    assert "broke off (RuntimeError" in page.inner_text("#error"), page.inner_text("#error")
    reader.assert_no_result()


def check_no_request_is_possible(page: Page) -> None:
    with socket.create_server(("127.0.0.1", 0)) as server:
        attempt = """url => new Promise(resolve => {
            addEventListener("securitypolicyviolation", event => resolve(event.effectiveDirective));
            fetch(url, {signal: AbortSignal.timeout(5000)}).catch(() => setTimeout(resolve, 2000));
        })"""
        assert (
            page.evaluate(attempt, f"http://127.0.0.1:{server.getsockname()[1]}/") == "connect-src"
        )
        assert not select.select([server], [], [], 0)[0], "the page made a connection"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ["page", "export", "trust"]:
        parser.add_argument(name, type=Path)
    parser.add_argument("--independent", action="store_true")
    arguments = parser.parse_args()
    paths = sorted(path for path in arguments.export.rglob("*") if path.is_file())
    files = {path.relative_to(arguments.export).as_posix(): path.read_bytes() for path in paths}
    assert arguments.page.stat().st_size <= MOST_BYTES
    address = arguments.page.resolve().as_uri()

    with new_page() as page:
        requests: list[str] = []
        complaints: list[object] = []
        page.context.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: complaints.append(error))
        # An attempt that the policy blocks is no request, but the console tells of it.
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        page.set_default_timeout(60_000)
        page.goto(address)
        reader = Reader(page, arguments.trust.read_bytes())
        check_good(reader, files)
        check_report_works(reader, files)
        check_tampered(reader, files)
        check_demands(reader, files, arguments.independent)
        check_errors(reader, files)
        check_interruptions(reader, files)
        assert [url for url in requests if not url.startswith("blob:")] == [address], requests
        assert not complaints, complaints
        check_no_request_is_possible(page)


if __name__ == "__main__":
    main()
