"""Every relative link in the README and the manual leads to a file, and to a heading in it."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchors that GitHub gives the headings. A repeated one is numbered from 1."""
    blocks, seen = tokens(page), Counter()
    for opening, heading in pairwise(blocks):
        if opening.type == "heading_open":
            title = "".join(part.content for part in heading.children)
            anchor = re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def leads_somewhere(page, link):
    url = urlsplit(link)
    if url.scheme or url.netloc:
        return True
    target = page.parent / unquote(url.path) if url.path else page
    return target.exists() and (not url.fragment or unquote(url.fragment) in anchors(target))


def broken_links(page):
    parts = [part for block in tokens(page) for part in block.children or []]
    links = [part.attrs[key] for part in parts for key in ("href", "src") if key in part.attrs]
    return [link for link in links if not leads_somewhere(page, link)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    assert broken_links(page) == []


def test_missing_files_and_headings_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# 4.1: the `grid`\n\n```sh\n# comment [a](code.md)\n```\n\n"
        "[a](#41-the-grid) [b](page.md#comment) [on two\nlines](gone.md) ![c](gone.png)\n"
    )
    assert broken_links(page) == ["page.md#comment", "gone.md", "gone.png"]
