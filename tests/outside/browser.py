"""A page in the system's Chromium, headless and cut off from its background services."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager

from playwright.sync_api import Page, sync_playwright

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextmanager
def new_page(*flags: str) -> Iterator[Page]:
    path = os.environ.get("GEC_CHROMIUM") or shutil.which("chromium")
    if path is None:
        raise SystemExit("chromium is not on PATH; install it, or set GEC_CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[*QUIET, *flags])
        try:
            yield browser.new_page(viewport={"width": 1200, "height": 900})
        finally:
            browser.close()
