"""Runs docs/tutorial.md as it is printed. As a script, it rewrites the output that the page shows.

After the section on installing, the page's blocks are taken in order:

    sh, python   is run, in a process of its own
    yaml         is added to the end of the file that its first line names in a comment
    text         is what the block before it printed
"""

import difflib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

PAGE = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"
BIN = Path(sys.executable).parent
BLOCK = re.compile(r"^```(?P<language>\w+)\n(?P<text>.*?)^```$", re.M | re.S)
RUN_ID = re.compile(r"\d{8}-\d{6}-[0-9a-f]{6}")
PASSES = re.compile(r"(?<=by pass) \d+")  # the way to a maximum depends on rounding
# Commands print as they would to a terminal of 100 columns that has no colours.
_TERMINAL = {"TTY_COMPATIBLE": "1", "TERM": "dumb", "COLUMNS": "100", "LINES": "50"}


def sections():
    """The page up to the end of the section on installing, and the rest."""
    page = PAGE.read_text("utf-8")
    end = page.index("\n## ", page.index("\n## Install") + 1)
    return page[:end], page[end:]


def other_packages():
    """What the page has the reader install by name, besides glam_spark."""
    return re.findall(r"^pip install ([a-z]+)\b", sections()[0], re.M)


def as_run(folder, scripts=BIN):
    """The page, with the output of running it in `folder` with the programs in `scripts`."""
    environment = os.environ | {"PATH": f"{scripts}{os.pathsep}{os.defpath}"} | _TERMINAL
    printed = ""

    def follow(block):
        nonlocal printed
        language, text = block["language"], block["text"]
        if language == "text":
            return f"```text\n{printed}\n```"
        if language == "yaml":
            with (folder / re.match(r"# (\S+\.yaml)", text)[1]).open("a", encoding="utf-8") as file:
                file.write(text)
            return block[0]
        program = {"sh": ["sh", "-e"], "python": [scripts / "python"]}[language]
        done = subprocess.run(
            [*program, "-c", text], cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{text}\n{done.stderr[-2000:]}"
        lines = done.stdout.replace(f"{folder.resolve()}{os.sep}", "").splitlines()
        printed = "\n".join(line.rstrip() for line in lines).strip("\n")
        return block[0]

    installing, steps = sections()
    return installing + BLOCK.sub(follow, steps)


def outputs(page):
    """The lines of a page's output blocks, without what differs from run to run."""
    text = "".join(block["text"] for block in BLOCK.finditer(page) if block["language"] == "text")
    for unsteady in (RUN_ID, PASSES):
        text = unsteady.sub(" ...", text)
    return [" ".join(line.split()) for line in text.splitlines()]


def check(page_as_run):
    shown, found = outputs(PAGE.read_text("utf-8")), outputs(page_as_run)
    changes = "\n".join(difflib.unified_diff(shown, found, "shown", "printed", lineterm=""))
    assert not changes, f"if this is as it should be, run `make tutorial`:\n{changes}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        PAGE.write_text(as_run(Path(temporary)), "utf-8")
