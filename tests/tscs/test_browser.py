"""The console of `tscs demo --serve`, in headless Chromium. Screenshots are left in the test's folder."""

import re

import pytest
from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver.common.by import By
from selenium.webdriver.support.wait import WebDriverWait

from tests.support.commands import TSCS, background, wait_for
from tests.support.needs import program
from tests.support.waiting import PATIENCE_S


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in (
        "headless=new",
        "no-sandbox",
        "disable-dev-shm-usage",
        "no-proxy-server",
        "window-size=1280,1240",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        yield driver


def test_an_engineer_sees_the_corridor_and_overrules_it(browser, tmp_path):
    wait = WebDriverWait(browser, PATIENCE_S, 0.2, [StaleElementReferenceException])

    def click(xpath):
        wait.until(lambda _: browser.find_element(By.XPATH, xpath).click() or True)

    def sees(*texts):
        wait.until(lambda _: all(text in browser.find_element(By.TAG_NAME, "body").text for text in texts))

    def log_in(role):
        sees("Operator console")
        browser.find_element(By.NAME, "name").send_keys(role)
        browser.find_element(By.NAME, "password").send_keys(passwords[role] + "\n")
        sees(f"{role} ({role})")

    log = tmp_path / "demo.log"
    with background(log, *TSCS, "demo", "--serve", "--port", 0, "--speed", 15, "--minutes", 90) as demo:
        wait_for(lambda: demo.poll() is not None or "Ctrl-C" in log.read_text(), 200)
        passwords = dict(re.findall(r"as (\w+) with the password (\S+)", log.read_text()))
        browser.get(re.search(r"http\S+", log.read_text())[0])
        log_in("operator")
        sees("4 adaptive")
        browser.save_screenshot(tmp_path / "overview.png")
        click("//a[@class='card']")
        sees("Time and space", "confirmed", "s/veh", "follows traffic")
        assert len(browser.find_elements(By.CSS_SELECTOR, "svg rect.green")) > 16
        browser.save_screenshot(tmp_path / "corridor.png")
        click("//button[.='Add period']")
        sees("06:00 to 09:00", "set the schedule")
        browser.find_element(By.NAME, "cycle").send_keys("96\n")
        sees("fixed the cycle at 96 s", "towards the fixed cycle")
        click("//button[.='Shadow']")
        sees("4 shadow", "would have run")
        click("//a[contains(., 'Cedar')]")
        sees("Base plan", "What it would run", "Estimated penetration", "stop bar")
        browser.save_screenshot(tmp_path / "signal.png")
        click("//button[.='Agency plan']")
        sees("the operator chose the agency's plan")
        click("//button[.='Log out']")
        log_in("viewer")
        sees("set signal 3 to agency")
        assert not browser.find_element(By.XPATH, "//button[.='Adaptive']").is_enabled()
        assert [each for each in browser.get_log("browser") if "401" not in each["message"]] == []
    assert demo.returncode == 0, log.read_text()
