"""The console of `tscs demo --serve`, in headless Chromium. Screenshots are left in the test's folder."""

import contextlib
import re
import sys

import pytest
from selenium.webdriver import Keys
from selenium.webdriver.common.by import By

from tests.support.browser import DESKTOP, PHONE, open_browser
from tests.support.commands import TSCS, background, wait_for
from tests.support.grid import grid

PAGES = {
    "#/": "Under adaptive control",
    "#map": "km north",
    "#alarms": "Cleared",
    "#/example": "Time and space",
    "#/example/schedule": "Holidays",
    "#/example/trends": "Signal-hours seen",
    "#/example/trial": "take turns",
    "#/example/3": "Last green, and why it ended",
    "#/example/3/measures": "Stop bar occupied",
}
_UNNAMED = """
const named = (node) => node.labels?.length || node.ariaLabel || (!node.matches("input, select") && node.innerText);
return [...document.querySelectorAll("a[href], button, input, select")]
  .filter((node) => !named(node) || node.tabIndex < 0).map((node) => node.outerHTML);
"""


_GRID_WITH_BUSES = """
from sim.bench.spec import RunSpec
from sim.live import serve_live
from sim.scenario import Scenario
from tests.support.grid import grid

scenario = Scenario(corridor=grid(), minutes=90, warmup_minutes=6, bus_minutes=2)
serve_live(RunSpec(scenario=scenario, priority=True), 0, 10)
"""


@contextlib.contextmanager
def served(log, *command):
    with background(log, *command) as process:
        wait_for(lambda: process.poll() is not None or "Ctrl-C" in log.read_text(), 250)
        passwords = dict(re.findall(r"as (\w+) with the password (\S+)", log.read_text()))
        with open_browser(re.search(r"http\S+", log.read_text())[0]) as browser:
            browser.log_in("operator", passwords["operator"])
            yield browser, passwords
    assert process.returncode == 0, log.read_text()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    log = tmp_path_factory.mktemp("demo") / "demo.log"
    with served(log, *TSCS, "demo", "--serve", "--port", 0, "--speed", 3, "--minutes", 90) as console:
        yield console


def test_a_network_has_a_diagram_for_each_arterial_and_lists_its_buses_requests(tmp_path):
    network = grid()
    with served(tmp_path / "log", sys.executable, "-c", _GRID_WITH_BUSES) as (browser, _):
        browser.go(f"#/{network.id}")
        for width in (DESKTOP, PHONE):
            browser.resize(width)
            browser.sees(
                "Priority requests", "served", *(f"space: {each.name}" for each in network.arterials)
            )
            browser.screenshot(tmp_path / f"{width}.png", 4000)
            assert browser.too_wide() == []
        assert browser.errors() == []


@pytest.mark.parametrize("width", [DESKTOP, PHONE])
def test_every_page_fits_and_names_its_controls(demo, width, tmp_path):
    browser, _ = demo
    browser.resize(width)
    for number, (address, words) in enumerate(PAGES.items()):
        browser.go(address)
        browser.sees(words)
        browser.screenshot(tmp_path / f"{number}.png")
        assert browser.too_wide() == [], address
        assert browser.driver.execute_script(_UNNAMED) == [], address
    assert browser.errors() == []


def test_an_engineer_overrules_the_corridor_by_keyboard(demo):
    browser, passwords = demo
    browser.resize(DESKTOP)
    browser.go("#/example")
    browser.sees("Time and space", "used as a guide", "follows traffic")
    assert "confirmed" not in browser.text()
    assert len(browser.driver.find_elements(By.CSS_SELECTOR, "svg rect.green")) > 16
    browser.tab_to("Shadow").send_keys(Keys.ENTER)
    browser.sees("4 shadow", "Control would run cycle-free", "would have been a guide")
    assert browser.driver.switch_to.active_element.text == "Shadow"  # A refresh leaves the focus alone.
    browser.tab_to("Adaptive").send_keys(Keys.ENTER)
    browser.sees("Turn adaptive control on")
    browser.driver.switch_to.active_element.send_keys(Keys.ENTER)  # on Cancel
    browser.tab_to("Cycle, s").send_keys("96\n")
    browser.sees("fixed the cycle at 96 s")
    assert "to adaptive" not in browser.text()
    browser.tab_to("Next order lasts").send_keys("2 h")
    browser.tab_to("Adaptive").send_keys(Keys.ENTER)
    browser.tab_to("Turn control on").send_keys(Keys.ENTER)
    browser.sees("to adaptive for 120 minutes", "Adaptive at all signals until")

    browser.tab_to("Schedule").send_keys(Keys.ENTER)
    browser.sees("No periods")
    for day in ("mon", "tue", "wed", "thu", "fri"):
        browser.tab_to(day).send_keys(" ")
    browser.tab_to("Runs").send_keys("Ag")
    browser.tab_to("Add period").send_keys(Keys.ENTER)
    browser.sees("period 1, days: choose at least one of")
    browser.tab_to("holiday").send_keys(" ")
    browser.tab_to("Add period").send_keys(Keys.ENTER)
    browser.sees("06:00 to 09:00")

    browser.tab_to("Before and after").send_keys(Keys.ENTER)
    browser.sees("take turns")
    browser.tab_to("Begin a trial").send_keys(Keys.ENTER)
    browser.tab_to("Begin it").send_keys(Keys.ENTER)
    browser.sees("The data are too few to say", "End the trial")

    browser.go("#/example/3")
    browser.sees("Estimated penetration")
    browser.tab_to("Agency plan").send_keys(Keys.ENTER)
    browser.sees("the agency's plan was ordered")
    browser.tab_to("Log out").send_keys(Keys.ENTER)
    browser.log_in("viewer", passwords["viewer"])
    browser.sees("set signal 3 to agency")
    assert not browser.driver.find_element(By.XPATH, "//button[.='Adaptive']").is_enabled()
    assert [each for each in browser.errors() if "400 (Bad Request)" not in each] == []
