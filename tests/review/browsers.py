"""Chromium and Firefox, and a report as its reader meets it."""

import base64
import getpass
import shutil
import time
from pathlib import Path

import cv2
import numpy as np
import pytest

PROGRAMS = {
    "chromium": (["chromium"], "chromedriver"),
    "firefox": (["firefox-esr", "firefox"], "geckodriver"),
}
ESCAPE, END, HOME, LEFT = "\ue00c", "\ue010", "\ue011", "\ue012"


def start_browser(name, downloads):
    names, driver_name = PROGRAMS[name]
    program, driver = next(filter(None, map(shutil.which, names)), None), shutil.which(driver_name)
    if not (program and driver):
        pytest.skip(f"needs {name} and {driver_name}")
    webdriver = pytest.importorskip("selenium.webdriver")
    if name == "firefox":
        options = webdriver.FirefoxOptions()
        options.binary_location = program
        options.add_argument("--headless")
        options.set_preference("network.dns.disabled", True)
        options.set_preference("browser.download.folderList", 2)
        options.set_preference("browser.download.dir", str(downloads))
        options.set_preference("browser.download.alwaysOpenPanel", False)
        return webdriver.Firefox(options, webdriver.FirefoxService(driver))
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync"
    for flag in flags.split() + ["no-sandbox"] * (getpass.getuser() == "root"):
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


class Page:
    """Calling it with a selector gives that element."""

    def __init__(self, browser, downloads, path):
        self.browser, self._downloads = browser, downloads
        self.go_to(path)
        # Chromium keeps one store for all files, and two tests may review the same layer.
        if browser.execute_script("const n = localStorage.length; localStorage.clear(); return n"):
            self.reload()

    def __call__(self, selector):
        return self.browser.find_element("css selector", selector)

    def go_to(self, path):
        self.browser.get(Path(path).absolute().as_uri())
        self._wait()

    def _wait(self):
        self("body[data-ready]")
        self.browser.execute_script(
            "window.errors = []; onerror = onunhandledrejection = (e) => errors.push(`${e}`)"
        )

    def errors(self):
        logged = self.browser.get_log("browser") if self.browser.name != "firefox" else []
        return logged + self.browser.execute_script("return errors")

    def lines(self, selector):
        return self(selector).text.splitlines()

    def press(self, keys):
        from selenium.webdriver import ActionChains

        ActionChains(self.browser).send_keys(keys).perform()

    def switch(self, kind):
        self.browser.find_element(
            "xpath", f"//*[@id='legend']//label[contains(., '{kind}')]"
        ).click()

    def reload(self):
        self.browser.refresh()
        self._wait()

    def leave_and_come_back(self):
        Path("other.html").write_text("<link rel=icon href=data:,>")
        self.browser.get(Path("other.html").absolute().as_uri())
        self.browser.back()
        self._wait()

    def drawn(self, selector="#map"):
        """Return a canvas as RGB, once its pictures have loaded."""
        script = """
            const [canvas, done] = arguments;
            const frame = () => new Promise(requestAnimationFrame);
            (async () => {
              let picture, last;
              do {
                await frame(), await frame();
                [last, picture] = [picture, canvas.toDataURL()];
              } while (picture !== last);
              done(picture);
            })();
        """
        address = self.browser.execute_async_script(script, self(selector))
        encoded = np.frombuffer(base64.b64decode(address.partition(",")[2]), "uint8")
        return cv2.imdecode(encoded, cv2.IMREAD_COLOR)[..., ::-1].astype(int)

    def save(self):
        self("#save").click()
        deadline = time.monotonic() + 20
        while time.monotonic() < deadline:
            files = list(self._downloads.iterdir())
            if len(files) == 1 and files[0].suffix == ".geojson" and files[0].stat().st_size:
                return Path(shutil.move(files[0], files[0].name))
            time.sleep(0.05)
        raise AssertionError(f"Nothing was saved: {files}")


def pixels_of(picture, colour, tolerance=12):
    """Count the pixels of a colour, which is given in hexadecimal."""
    return int((np.abs(picture - list(bytes.fromhex(colour))).max(axis=2) <= tolerance).sum())
