"""The system's Chromium, kept off the network."""

import shutil

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def find_chromium():
    programs = map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])
    return next(filter(None, programs), None)


def launch(playwright, program):
    return playwright.chromium.launch(executable_path=program, args=_OFFLINE)
