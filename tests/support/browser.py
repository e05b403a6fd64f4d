"""Headless Chromium."""

import os

from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.remote.webelement import WebElement

from support.api import Api
from support.services import program, until


class Browser(webdriver.Chrome):
    def __init__(self) -> None:
        options = webdriver.ChromeOptions()
        options.binary_location = program("chromium")
        flags = "headless disable-gpu disable-quic no-first-run no-proxy-server disable-background-networking"
        flags += " disable-component-update disable-sync disable-dev-shm-usage" + " no-sandbox" * (os.geteuid() == 0)
        for flag in [*flags.split(), "host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1"]:
            options.add_argument(f"--{flag}")
        options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
        options.ignore_local_proxy_environment_variables()
        super().__init__(options, webdriver.ChromeService(program("chromedriver")))

    def one(self, selector: str) -> WebElement:
        return self.find_element(By.CSS_SELECTOR, selector)

    def text(self, selector: str = "main") -> str:
        return str(self.execute_script("return document.querySelector(arguments[0])?.innerText ?? ''", selector))

    def shows(self, text: str, selector: str = "main") -> None:
        until(lambda: text in self.text(selector), f"the page shows {text!r}")

    def press(self, label: str) -> None:
        """A live part may be replaced between finding its button and clicking it."""

        def click() -> bool:
            try:
                self.find_element(
                    By.XPATH, f"//*[self::button or self::summary or self::a][normalize-space()='{label}']"
                ).click()
            except WebDriverException:
                return False
            return True

        until(click, f"{label} can be pressed")

    def sign_in(self, user: Api) -> None:
        self.get(f"{user.url}/_admin/login")
        self.one("[name=api_key]").send_keys(user.key, Keys.ENTER)
        self.shows(user.name, ".me")

    def fill(self, form: str, **values: str) -> None:
        """Types into the form that calls a method."""
        for name, value in values.items():
            until(lambda: self.find_elements(By.CSS_SELECTOR, form), f"{form} is there")
            field = self.one(f"{form} [name={name}]:not([type=hidden])")
            if field.tag_name != "select":
                field.clear()
            field.send_keys(value)
