import re

from benchmarks.results import PAGES, SECTIONS, with_section


def test_a_section_is_replaced_and_the_prose_around_it_stays():
    page = (
        "one\n<!-- results:a -->\nold\n<!-- /results -->\ntwo\n<!-- results:b -->\nkept\n<!-- /results -->\n"
    )
    once = with_section(page, "a", r"new \1")
    assert once == page.replace("old\n", "\nnew \\1\n\n") == with_section(once, "a", r"new \1")


def test_every_section_has_one_place_and_every_place_a_section():
    names = re.findall(r"<!-- results:(\S+) -->", PAGES[0].read_text())
    assert sorted([*names, "headline"]) == sorted(SECTIONS)
