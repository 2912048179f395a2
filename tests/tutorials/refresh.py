"""Rewrite the tutorials' outputs and pictures, and retake the screenshots of the demo's report.

Run ``python -m tests.tutorials.refresh``, with the test extra and Chromium. Then read the diff: the
prose around an output is not rewritten.
"""

import io
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from playwright.sync_api import sync_playwright

from tests.report.chromium import find_chromium, launch
from tests.tutorials.pages import ROOT, TUTORIALS, follow

IMAGES = ROOT / "docs" / "images"
WINDOW = {"width": 1360, "height": 850}


def rewrite(page, walk):
    text = page.read_text("utf-8")
    for block, output in reversed(walk.outputs):
        text = text[: block.start("body")] + output + text[block.end("body") :]
    page.write_text(text, "utf-8")
    for path, figure in walk.figures.items():
        figure.save(path, optimize=True)


def photograph(tab, path):
    Image.open(io.BytesIO(tab.screenshot())).save(path, optimize=True)


def open_report(tab, report):
    tab.goto(report.as_uri())
    tab.wait_for_selector("#query")


def photograph_demo(tab, report):
    open_report(tab, report)
    photograph(tab, IMAGES / "report.png")
    tab.locator("#modules tbody tr", has_text="flhD").first.locator("button").first.click()
    tab.evaluate("document.querySelector('#tree').scrollIntoView({behavior: 'instant'})")
    photograph(tab, IMAGES / "report-tree.png")


def main():
    if not (program := find_chromium()):
        sys.exit("The screenshots need Chromium on PATH.")
    with TemporaryDirectory() as scratch:
        reports, demo = {}, Path(scratch, "demo")
        for name, page in TUTORIALS.items():
            rewrite(page, walk := follow(page, Path(scratch, name)))
            reports |= walk.reports
        command = [sys.executable, ROOT / "examples" / "demo.py", "--out", demo]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        with sync_playwright() as playwright:
            tab = launch(playwright, program).new_page(viewport=WINDOW)
            for path, report in reports.items():
                open_report(tab, report)
                photograph(tab, path)
            photograph_demo(tab, demo / "report.html")


if __name__ == "__main__":
    main()
