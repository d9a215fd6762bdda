"""A running `jaxfem app`, and headless Chromium to use its page with."""

import contextlib
import os
import re
import shutil
import subprocess
import sys

from selenium import webdriver
from selenium.webdriver import ActionChains
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.expected_conditions import element_to_be_clickable
from selenium.webdriver.support.ui import Select, WebDriverWait

QUIET = (
    "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update disable-sync"
)


@contextlib.contextmanager
def served():
    """The page's address."""
    command = [sys.executable, "-m", "jaxfem", "app", "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield re.search(r"http://[\d.:]+/", server.stdout.readline())[0]
        finally:
            server.terminate()


def chromium(downloads=None):
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in [
        *QUIET.split(),
        "window-size=1366,900",
        *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)} if downloads else {})
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def labelled(label):
    return f"[aria-label='{label}']"


def message(field, level="error"):
    return f"[data-field='{field}'] > .{level}"


class Page:
    def __init__(self, driver):
        self.driver = driver

    def find(self, selector):
        return WebDriverWait(self.driver, 45, 0.05).until(lambda _: self.driver.find_element("css selector", selector))

    def usable(self, selector):
        """A control may appear, or be enabled, only with the server's answer."""
        return WebDriverWait(self.driver, 45, 0.05).until(element_to_be_clickable(("css selector", selector)))

    def text(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((found) => found.textContent).join('|')"
        return self.driver.execute_script(script, selector)

    def value(self, selector):
        return self.find(selector).get_property("value")

    def wait(self, condition, selector="#figures"):
        try:
            return WebDriverWait(self.driver, 45, 0.05).until(lambda _: condition())
        except Exception as error:
            raise AssertionError(f"{selector} says {self.text(selector)!r}, and {self.text('.message')!r}") from error

    def until(self, selector, pattern):
        """The first match in an element's text, once there is one."""
        return self.wait(lambda: re.search(pattern, self.text(selector)), selector)

    def solved(self, pattern="", selector="#figures"):
        """The same, once the solution is current."""
        return self.until(f"#problem:not(.stale) {selector}:not(.stale)", pattern or ".")

    def in_view(self, selector):
        """Whether its middle is on the screen, with nothing over it."""
        script = """const { left, top, width, height } = arguments[0].getBoundingClientRect();
            return arguments[0].contains(document.elementFromPoint(left + width / 2, top + height / 2));"""
        return self.driver.execute_script(script, self.find(selector))

    def type(self, selector, text):
        self.usable(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, text)

    def fill(self, **fields):
        for name, text in fields.items():
            (self.choose if self.find(f"[name={name}]").tag_name == "select" else self.type)(f"[name={name}]", text)

    def boxes(self, texts):
        """By their labels."""
        for label, text in texts.items():
            (self.choose if self.find(labelled(label)).tag_name == "select" else self.type)(labelled(label), text)

    def choose(self, selector, start):
        menu = Select(self.usable(selector))
        menu.select_by_index(next(k for k, option in enumerate(menu.options) if option.text.startswith(start)))

    def drop(self, field, *paths):
        self.find(f"[name={field}]").send_keys("\n".join(map(str, paths)))

    def click(self, selector):
        self.usable(selector).click()

    def point(self, picture, x, y):
        """Click at these shares of a picture's width and height."""
        image = self.find(f"#{picture} img")
        offsets = round((x - 0.5) * image.rect["width"]), round((y - 0.5) * image.rect["height"])
        ActionChains(self.driver).move_to_element_with_offset(image, *offsets).click().perform()

    def slide(self, name, value):
        """The seconds from moving a slider until its picture is decoded and the next frame begins."""
        script = """
            const [name, value, done] = arguments;
            const picture = document.querySelector(name === "slice" ? "#slice img" : "#main img");
            const began = performance.now(), finish = () => done(performance.now() - began);
            picture.onload = () => picture.decode().then(() => requestAnimationFrame(finish));
            const range = document.querySelector(`[type=range][aria-label=${name}]`);
            range.value = value;
            range.dispatchEvent(new Event("input", { bubbles: true }));"""
        return self.driver.execute_async_script(script, name, value) / 1000
