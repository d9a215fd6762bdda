"""A running `jaxfem app`, and headless Chromium to use its page with."""

import contextlib
import os
import re
import shutil
import subprocess
import sys

from selenium import webdriver
from selenium.webdriver.common.keys import Keys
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


def chromium():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in [
        *QUIET.split(),
        "window-size=1366,900",
        *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]:
        options.add_argument(f"--{flag}")
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


class Page:
    def __init__(self, driver):
        self.driver = driver

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def text(self, selector):
        return self.driver.execute_script("return document.querySelector(arguments[0])?.textContent ?? ''", selector)

    def until(self, selector, pattern):
        """The first match in an element's text, once there is one."""
        try:
            return WebDriverWait(self.driver, 45, 0.05).until(lambda _: re.search(pattern, self.text(selector)))
        except Exception as error:
            raise AssertionError(
                f"{selector} says {self.text(selector)!r}, and {self.text('.error[data-task]')!r}"
            ) from error

    def type(self, selector, text):
        self.find(selector).send_keys(Keys.CONTROL, "a", Keys.NULL, Keys.DELETE, text)

    def fill(self, **fields):
        for name, text in fields.items():
            (self.choose if name in ("domain", "field") else self.type)(f"[name={name}]", text)

    def choose(self, selector, start):
        menu = Select(self.find(selector))
        menu.select_by_index(next(k for k, option in enumerate(menu.options) if option.text.startswith(start)))

    def click(self, selector):
        self.driver.execute_script("arguments[0].click()", self.find(selector))

    def slide(self, name, value):
        """The seconds from moving a slider until its picture is decoded and the next frame begins."""
        script = """
            const [name, value, done] = arguments, picture = document.getElementById("picture");
            const began = performance.now(), finish = () => done(performance.now() - began);
            picture.onload = () => picture.decode().then(() => requestAnimationFrame(finish));
            const range = document.querySelector(`[type=range][aria-label=${name}]`);
            range.value = value;
            range.dispatchEvent(new Event("input", { bubbles: true }));"""
        return self.driver.execute_async_script(script, name, value) / 1000
