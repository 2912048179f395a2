#!/usr/bin/env bash
# The report's tests need Chromium. Without it they are skipped, except in CI, where they fail.
set -euo pipefail
if ! command -v chromium chromium-browser google-chrome >/dev/null; then
    as_root=$([ "$(id -u)" = 0 ] || echo sudo)
    $as_root apt-get update -qq
    $as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq chromium >/dev/null
fi
