"""Headless Chromium, which can reach nothing but loopback."""

import base64
import contextlib

from selenium import webdriver
from selenium.webdriver.common.by import By

from tests.support.commands import wait_for
from tests.support.needs import program
from tests.support.waiting import PATIENCE_S

DESKTOP, PHONE = 1280, 375
_FLAGS = (
    *("headless=new", "no-sandbox", "disable-dev-shm-usage", "no-proxy-server", "disable-gpu"),
    "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)
_FOCUSED = """
const node = document.activeElement;
return (node.labels?.[0]?.querySelector("span") ?? node.labels?.[0] ?? node).textContent.slice(0, 80);
"""
_TOO_WIDE = """
return [...document.querySelectorAll("html, section")].filter((node) => node.scrollWidth > node.clientWidth + 1)
  .map((node) => node.innerText.slice(0, 40));
"""


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def resize(self, width):
        metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def go(self, address):
        self.driver.execute_script("location.hash = arguments[0]", address)

    def text(self):
        return self.driver.execute_script("return document.body.innerText")

    def sees(self, *texts):
        try:
            wait_for(lambda: all(text in self.text() for text in texts))
        except AssertionError:
            raise AssertionError(
                f"{texts} is not in: {' '.join(self.text().split())} {self.errors()}"
            ) from None

    def log_in(self, name, password):
        self.sees("Operator console")
        self.driver.find_element(By.NAME, "name").send_keys(name)
        self.driver.find_element(By.NAME, "password").send_keys(password + "\n")
        self.sees(f"{name} (")

    def tab_to(self, label):
        for _ in range(80):
            if self.driver.execute_script(_FOCUSED) == label:
                return self.driver.switch_to.active_element
            for kind in ("rawKeyDown", "keyUp"):
                tab = {"type": kind, "key": "Tab", "code": "Tab", "windowsVirtualKeyCode": 9}
                self.driver.execute_cdp_cmd("Input.dispatchKeyEvent", tab)
        raise AssertionError(f"the Tab key never reaches {label!r}")

    def too_wide(self):
        return self.driver.execute_script(_TOO_WIDE)

    def errors(self):
        return [each["message"] for each in self.driver.get_log("browser") if "401" not in each["message"]]

    def screenshot(self, path, most_px=2400):
        width, height = self.driver.execute_script("return [innerWidth, document.body.scrollHeight]")
        clip = {"x": 0, "y": 0, "width": width, "height": min(height, most_px), "scale": 1}
        shot = self.driver.execute_cdp_cmd(
            "Page.captureScreenshot", {"clip": clip, "captureBeyondViewport": True}
        )
        path.write_bytes(base64.b64decode(shot["data"]))


@contextlib.contextmanager
def open_browser(address):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in _FLAGS:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as driver:
        driver.set_script_timeout(PATIENCE_S)
        driver.get(address)
        yield Browser(driver)
