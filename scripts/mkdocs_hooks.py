"""Adds to the manual's site what lies outside docs/: the pages at the root, and the code that a page links to.

The pages link to such files as a repository's viewer needs it, so their links are rewritten for the site.
"""

import os
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES_AT_THE_ROOT = {ROOT / "README.md": "index.md"} | {
    ROOT / name: name for name in ("CONTRIBUTING.md", "CHANGELOG.md")
}
LANGUAGES = {".py": "python", ".yaml": "yaml", ".cff": "yaml"}
LINKED_PATH = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Adds the pages, and points every link at its page."""
    for path, name in PAGES_AT_THE_ROOT.items():
        files.append(File.generated(config, name, content=path.read_text("utf-8")))
    sources = {name: path for path, name in PAGES_AT_THE_ROOT.items()}

    linked_code: set[Path] = set()
    for file in files.documentation_pages():
        source = sources.get(file.src_uri, DOCS / file.src_uri)
        file.content_string = _with_site_links(file.content_string, source.parent, linked_code)

    for path in sorted(linked_code):
        page = File.generated(config, _listing_name(path), content=_listing(path), inclusion=InclusionLevel.NOT_IN_NAV)
        files.append(page)
    return files


def _with_site_links(text: str, folder: Path, linked_code: set[Path]) -> str:
    """Returns a page's text with the site's links, and adds the code that it links to to `linked_code`."""

    def site_link(link: re.Match[str]) -> str:
        target = Path(os.path.normpath(folder / link[0]))
        if not target.exists():
            return link[0]  # which mkdocs then reports
        if target.is_relative_to(DOCS):
            return target.relative_to(DOCS).as_posix()
        if target in PAGES_AT_THE_ROOT:
            return PAGES_AT_THE_ROOT[target]
        linked_code.add(target)
        return _listing_name(target)

    return LINKED_PATH.sub(site_link, text)


def _listing_name(path: Path) -> str:
    return "-".join(path.relative_to(ROOT).parts) + ".md"


def _listing(path: Path) -> str:
    """Returns a page that shows a file of code, or all such files in a folder."""
    parts = [f"# `{path.relative_to(ROOT).as_posix()}`"]
    if path.is_file():
        parts.append(_code_block(path))
    for file in sorted(path.rglob("*")):
        if file.suffix in LANGUAGES:
            parts.append(f"## `{file.relative_to(path).as_posix()}`")
            parts.append(_code_block(file))
    return "\n\n".join(parts)


def _code_block(file: Path) -> str:
    return f"````{LANGUAGES.get(file.suffix, 'text')}\n{file.read_text('utf-8')}````"
