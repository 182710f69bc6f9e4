"""Checks the regulator's report in Chromium: check_report.py DIRECTORY [--pictures].

DIRECTORY holds pass.html, fail.html and crowded.html, as tests/audit/report.rs writes them.
"""

import io
import re
import sys
from pathlib import Path

from browser import new_page
from playwright.sync_api import Page
from pypdf import PdfReader

MARKUP = "\"'></p><script>document.title='{}'</script><img src=x onerror=alert(1)>"
FIELDS = ["goal", "erasure", "hold", "release", "disposition", "revocation", "order"]
# A regulator can be sent a file of this size by e-mail.
MOST_BYTES = 10 << 20


def printed(page: Page) -> list[str]:
    """The text of each sheet, printed without backgrounds as a browser does by default."""
    sheets = PdfReader(io.BytesIO(page.pdf(format="A4"))).pages
    return [" ".join(sheet.extract_text().split()) for sheet in sheets]


def check_markup_is_text(page: Page, uses: list[str]) -> None:
    text = page.text_content("main") or ""
    for use in uses:
        assert use in text, use
    assert page.locator("script").count() == 1 and page.locator("style").count() == 1
    assert page.locator("img, [onerror]").count() == 0


def check_pass(page: Page) -> None:
    assert page.title().startswith("Valid, with no hardware root of trust")
    assert page.inner_text("h1") == "VALID"
    root = page.locator(".root").bounding_box()
    assert root is not None and root["y"] + root["height"] < 400, "the root of trust is not first"
    check_markup_is_text(page, [field + MARKUP for field in FIELDS])
    for link in page.eval_on_selector_all("a", "links => links.map(a => a.getAttribute('href'))"):
        assert link.startswith("#") and page.locator(link).count() == 1, link

    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390, "too wide for a phone"
    page.set_viewport_size({"width": 1200, "height": 900})

    page.click("#s2 > summary")
    sheets = printed(page)
    assert all("no hardware root of trust" in sheet for sheet in sheets)
    assert not any("NOT VALID" in sheet for sheet in sheets)
    assert any("Asked to delete" in sheet for sheet in sheets), "a folded session was not printed"

    page.fill("#find [type=search]", "peer")
    assert not page.is_visible("#s2")
    page.click("#causes a[href='#s2']")
    assert page.is_visible("#s2 ol")


def check_fail(page: Page) -> None:
    assert page.title().startswith("NOT VALID") and page.inner_text("h1") == "NOT VALID"
    check_markup_is_text(page, ["goal" + MARKUP, "file<img src=x onerror=alert(1)>"])
    for section in ["chain", "sessions", "causes", "gaps", "alerts", "erasures", "changes"]:
        assert page.inner_text(f"#{section} > h2").startswith("Unverified")
        page.locator(f"#{section}").scroll_into_view_if_needed()
        top = page.evaluate("document.elementFromPoint(600, 10).textContent")
        assert top.startswith("NOT VALID"), section
    sheets = printed(page)
    assert len(sheets) > 2 and all("NOT VALID: do not rely" in sheet for sheet in sheets)
    assert not any(re.search(r"Valid|(?<!NOT )\bVALID\b|Checked", sheet) for sheet in sheets)


def check_crowded(page: Page) -> None:
    assert page.locator(".session").count() == 10_000
    assert "long timelines are cut short" in page.inner_text("#sessions")
    assert len(printed(page)) < 12
    for wanted in ["9876", "NEEDLE", "9000-000000009876"]:
        page.fill("#find [type=search]", wanted)
        assert page.inner_text("#found").startswith("Found 1 of the 10,000"), wanted
        assert "nobody collected" in page.inner_text("#s9876 ol")
    page.fill("#find [type=search]", "delete")
    assert page.inner_text("#found").endswith("The first 200 are shown.")
    page.fill("#find [type=search]", "<b>(")
    assert page.inner_text("#found").startswith("Found 0")
    page.evaluate("location.hash = '#s10000'")
    page.wait_for_selector("#s10000 ol")


def main() -> None:
    directory = Path(sys.argv[1]).resolve()
    with new_page() as page:
        trouble: list[str] = []
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(error.message))
        page.on("dialog", lambda dialog: trouble.append(dialog.message))
        requests: list[str] = []
        page.on("request", lambda request: requests.append(request.url))
        page.set_default_timeout(120_000)
        for name, check in [("pass", check_pass), ("fail", check_fail), ("crowded", check_crowded)]:
            path = directory / f"{name}.html"
            assert path.stat().st_size < MOST_BYTES
            page.goto(path.as_uri())
            if "--pictures" in sys.argv:
                page.screenshot(path=path.with_suffix(".png"), full_page=True)
                page.pdf(path=path.with_suffix(".pdf"), format="A4")
            check(page)
            assert not trouble and requests == [path.as_uri()], (trouble, requests)
            requests.clear()

        # Had markup got in, the page's policy would not have let it run.
        page.goto((directory / "pass.html").as_uri())
        page.evaluate(
            "document.body.append(Object.assign(document.createElement('script'),"
            " {textContent: 'document.title = 1'}))"
        )
        assert page.title().startswith("Valid")


if __name__ == "__main__":
    main()
