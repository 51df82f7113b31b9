"""Every relative link in the docs leads somewhere.

A link whose text is a name in code, and whose target is a Python file, must name something defined in that file.
"""

import ast
import re
from collections import Counter
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
from markdown_it import MarkdownIt

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
MARKDOWN = MarkdownIt("commonmark").enable("table")


def links(page):
    """Each target, with the link's text if that is in code."""
    for block in MARKDOWN.parse(page.read_text()):
        tokens = block.children or []
        for token, following in zip(tokens, [*tokens[1:], None], strict=False):
            if token.type == "link_open":
                yield token.attrs["href"], following.content if following.type == "code_inline" else ""
            elif token.type == "image":
                yield token.attrs["src"], ""


def anchors(page):
    """As GitHub makes them from headings."""
    blocks, seen = MARKDOWN.parse(page.read_text()), Counter()
    for block, inline in zip(blocks, blocks[1:], strict=False):  # noqa: RUF007
        if block.type == "heading_open":
            words = "".join(token.content for token in inline.children)
            anchor = re.sub(r"[^\w\- ]", "", words.lower()).replace(" ", "-")
            yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
            seen[anchor] += 1


def definitions(body, prefix=""):
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            yield prefix + node.name
        if isinstance(node, ast.ClassDef):
            yield from definitions(node.body, f"{prefix}{node.name}.")
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
                yield from (prefix + each.id for each in ast.walk(target) if isinstance(each, ast.Name))


def faults(page):
    for link, code in links(page):
        url = urlsplit(link)
        if url.scheme:
            continue
        target, anchor = page.parent / unquote(url.path) if url.path else page, unquote(url.fragment)
        if not target.exists():
            yield f"{link}: no such file"
        elif anchor and not (target.suffix == ".md" and anchor in anchors(target)):
            yield f"{link}: no such heading"
        elif target.suffix == ".py" and re.fullmatch(r"[\w.]+(?<!\.py)", code):  # noqa: SIM102
            if code not in definitions(ast.parse(target.read_text()).body):
                yield f"{link}: it does not define {code}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    broken = list(faults(page))
    assert not broken, "\n".join(broken)


def test_each_kind_of_broken_link_is_found(tmp_path):
    (tmp_path / "code.py").write_text("LIMIT = 1\nclass Ring:\n    cycle_s: int\n    def step(self): ...\n")
    (tmp_path / "page.md").write_text(
        "# The `sim run` command, again\n## Twice\n## Twice\n"
        "[a](#the-sim-run-command-again) [b](page.md#twice-1) [`Ring.step`](code.py) [`Ring.cycle_s`](code.py)\n"
        "[`LIMIT`](code.py) [`code.py`](code.py) `[c](nowhere)` [d](https://example.org/x)\n\n"
        "| Broken |\n|---|\n| [e](#thrice) ![f](lost.svg) [`step`](code.py) |\n"
    )
    assert list(faults(tmp_path / "page.md")) == [
        "#thrice: no such heading",
        "lost.svg: no such file",
        "code.py: it does not define step",
    ]


def test_each_of_the_papers_equations_leads_to_a_function():
    rows = re.findall(
        r"^\| (\d+)(?: to (\d+))? \|.*\[`[\w.]+`\]\(.*\.py\)", (ROOT / "docs/paper.md").read_text(), re.M
    )
    numbers = [number for first, last in rows for number in range(int(first), int(last or first) + 1)]
    assert numbers == list(range(1, len(numbers) + 1)) and len(numbers) >= 22
