"""MkDocs hooks that make a site of pages written for GitHub.

README.md becomes the home page, files that pages link to outside docs/ are copied into the site,
and equations become MathML, which a browser draws with no script and no network.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
HOME = "index.md"
# Code is matched first, so that a link within it is left alone.
CODE_OR_LINK = re.compile(
    r"```.*?```|`[^`]*`|\[(?P<text>[^\]]*)\]\((?P<path>[^)#:\s]+)(?P<anchor>#[^)\s]*)?\)", re.S
)
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
FUNCTION = re.compile(r"<mi>(ln|exp|det)</mi>")

log = get_plugin_logger("manual")  # a warning fails the build


def on_files(files, config):
    """Add the home page, and the repository's files that any page links to."""
    files.append(File.generated(config, HOME, abs_src_path=str(ROOT / "README.md")))
    linked = {
        _in_repository(page, link["path"])
        for page in files.documentation_pages()
        for link in CODE_OR_LINK.finditer(page.content_string)
        if link["path"]
    }
    for path in sorted(linked):
        if (ROOT / path).is_file() and not files.get_file_from_path(_in_site(path)):
            files.append(File.generated(config, _in_site(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown, page, **_):
    """Point each link at its target's place in the site, where MkDocs then checks it."""

    def moved(link):
        if not link["path"]:
            return link[0]
        path = _in_repository(page.file, link["path"])
        if (ROOT / path).is_dir():  # a site cannot list a folder
            return link["text"]
        return f"[{link['text']}]({_in_site(path)}{link['anchor'] or ''})"

    return CODE_OR_LINK.sub(moved, markdown)


def on_page_content(content, page, **_):
    """Replace the TeX that Arithmatex has marked by MathML."""

    def drawn(equation):
        tag, tex = equation[1], html.unescape(equation[2])
        mathml = convert(tex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            log.warning("%s has an unknown TeX command in: %s", page.file.src_uri, tex)
        mathml = FUNCTION.sub(r'<mi class="function">\1</mi>', mathml)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return EQUATION.sub(drawn, content)


def _in_repository(page, target):
    """The path of a link's target from the repository's root."""
    folder = "" if page.src_uri == HOME else "docs"
    return posixpath.normpath(posixpath.join(folder, target))


def _in_site(path):
    """Where the site keeps a file of the repository. As .txt, a browser shows it as it is."""
    if path == "README.md":
        return HOME
    return path.removeprefix("docs/") if path.startswith("docs/") else f"repository/{path}.txt"
