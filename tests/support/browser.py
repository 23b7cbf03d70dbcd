"""A page as Chromium shows it."""

import os
import re
import subprocess


def rendered(chromium, path):
    """Return the page once its scripts have run, without them, and its console's lines."""
    flags = (
        "headless disable-gpu disable-quic no-first-run disable-background-networking disable-sync"
    )
    flags += " disable-component-update dump-dom enable-logging=stderr virtual-time-budget=9000"
    if os.geteuid() == 0:
        flags += " no-sandbox"
    call = [
        chromium,
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={path.parent}/profile",
    ]
    done = subprocess.run(
        [*call, path.as_uri()], capture_output=True, text=True, check=True, timeout=300
    )
    page = re.sub(r"<script.*?</script>", "", done.stdout, flags=re.S)
    return page, [line for line in done.stderr.splitlines() if "CONSOLE" in line]
