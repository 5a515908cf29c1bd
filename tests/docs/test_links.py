"""Every link between the pages of the manual leads to a page, and to a heading on it."""

import re

from tests.support.manual import FENCE, ROOT

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", FENCE.sub("", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_no_link_is_broken_and_the_readme_lists_every_page():
    broken, listed = [], set()
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = (page.parent / name).resolve() if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
            if page == PAGES[0]:
                listed.add(target)
    assert (broken, set(PAGES[1:]) - listed) == ([], set())
