"""A visitor of the console over plain HTTP."""

import html
import re
import urllib.parse

from support.api import Response, request


class Visitor:
    """Keeps cookies, as a browser without JavaScript does."""

    def __init__(self, url: str) -> None:
        self.url = url
        self.cookies: dict[str, str] = {}

    def send(self, path: str, form: dict[str, object] | None = None) -> Response:
        cookies = "; ".join(f"{name}={value}" for name, value in self.cookies.items())
        body = None if form is None else urllib.parse.urlencode(form)
        method = "GET" if form is None else "POST"
        response = request(f"{self.url}/{path}", method, body, {"Cookie": cookies, "Accept": "text/html"})
        for cookie in response.headers.get_all("Set-Cookie", []):
            assert "HttpOnly" in cookie and "SameSite=Lax" in cookie
            name, value = cookie.split(";")[0].split("=")
            self.cookies[name] = value
        return response

    def submit(self, page: str, action: str, **form: object) -> Response:
        """Sends the given fields with the token from `page`."""
        token = re.findall(r'name="csrf" value="(\w+)"', self.send(page).text)[0]
        return self.send(action, {"csrf": token, **form})

    def fill_in(self, page: str, action: str, nth: int = 0, **typed: object) -> Response:
        """Sends a page's form with its own defaults. A field typed as None is a box that was unticked."""
        form = re.findall(rf'<form[^>]*action="/{action}".*?</form>', self.send(page).text, re.S)[nth]
        fields: dict[str, object] = {}
        for tag in re.findall(r"<input[^>]*>", form):
            attributes = dict(re.findall(r'(\w+)="([^"]*)"', tag))
            if attributes.get("type") != "checkbox" or " checked" in tag:
                fields[attributes["name"]] = html.unescape(attributes.get("value", ""))
        return self.send(action, {name: value for name, value in (fields | typed).items() if value is not None})

    def change(self, page: str, method: str, nth: int = 0, **typed: object) -> str:
        """Fills in the form of a method, and returns the notice that the next page shows."""
        following = self.send(self.fill_in(page, f"_admin/do/{method}", nth, **typed).headers["Location"][1:])
        assert following.status == 200, following
        return html.unescape(re.sub(r"<[^>]*>", "", re.findall(r'role="status">(.*?)</p>', following.text, re.S)[0]))

    def follow(self, path: str) -> Response:
        """Gets a page, through any redirects."""
        response = self.send(path)
        return self.follow(response.headers["Location"][1:].split("#")[0]) if response.status == 303 else response

    def sign_in(self, **form: object) -> Response:
        return self.submit("_admin/login", "_admin/login", **form)

    def is_signed_in(self) -> bool:
        return self.send("_admin/account").status == 200
