"""The explorer's page in Chromium, as the tests and the benchmark drive it."""

import re

import numpy as np

PATIENCE = 600_000  # milliseconds; every wait is for a state, so only a fault takes this long
# A logistic stock under harvesting, which survives where h < r and then settles at K (1 - h / r).
HARVEST = """\
name = "harvest"

[equations]
n = "r*n*(1 - n/K) - h*n"

[parameters]
r = 1.0
K = 2.0
h = 0.5

[initial]
n = 0.1
"""
# No cell of a map has h = r while r is 1 or 1.5.
HARVEST_RANGES = {"h": (0.1, 2.03), "K": (1, 4), "r": (0.5, 1.5)}
# This finds the newest of Bokeh's models with a name. The browser keeps one that was replaced for a little while.
BY_NAME = "(name => [...Bokeh.documents[0].all_models].findLast(model => model.name == name))"


class ExplorerPage:
    """One tab. `noise` gains each warning or error in its console, each dialog, and each request to another server."""

    def __init__(self, browser, url, width=1366):
        self.tab = browser.new_page(viewport={"width": width, "height": 768})
        self.tab.set_default_timeout(PATIENCE)
        self.noise = []
        own = (url, url.replace("http", "ws", 1), "data:", "blob:")
        self.tab.on("console", lambda line: line.type in ("warning", "error") and self.noise.append(line.text))
        for event in ("pageerror", "dialog"):
            self.tab.on(event, lambda what: self.noise.append(what))
        for event in ("request", "websocket"):
            self.tab.on(event, lambda asked: asked.url.startswith(own) or self.noise.append(asked.url))
        self.tab.goto(url)
        self.tab.locator(".status p").wait_for()

    def wait_for(self, place, text):
        """Wait until the element with that selector holds the text, and return all that it holds."""
        found = self.tab.locator(place, has_text=re.compile(re.escape(text))).first
        found.wait_for()
        return found.evaluate("host => (host.shadowRoot?.querySelector('.bk-clearfix') ?? host).innerText")

    def wait_for_data(self, condition):
        """Wait until JavaScript's condition holds of the map's `data`, and the explorer has nothing left to do."""
        self.tab.wait_for_function(f"(data => {condition})({BY_NAME}('image').data)")
        self.wait_for(".status", "Ready")

    def wait_for_map(self, count, condition="true"):
        """Wait for a map with that many cells a side of which the condition holds, and return its values (y, x)."""
        self.wait_for_data(f"data.value[0]?.length == {count**2} && ({condition})")
        return np.array(self.evaluate("image", "Array.from(model.data.value[0])")).reshape(count, count)

    def evaluate(self, name, code):
        """Return the value of JavaScript in which `model` is Bokeh's model of that name."""
        return self.tab.evaluate(f"name => (model => {code})({BY_NAME}(name))", name)

    def choose(self, control, option):
        self.tab.locator(f".{control} select").select_option(option)

    def enter(self, place, number):
        box = self.tab.locator(f"{place} input")
        box.fill(str(number))
        box.press("Enter")

    def point(self, x, y):
        """Return the place in the window of a point of the map."""
        self.tab.locator(".map").scroll_into_view_if_needed()
        return self.evaluate(
            "map",
            "{ const view = Bokeh.index.get_one(model), box = view.el.getBoundingClientRect();"
            f"return [box.x + view.frame.x_scale.compute({x}), box.y + view.frame.y_scale.compute({y})] }}",
        )

    def click(self, x, y):
        self.tab.mouse.click(*self.point(x, y))

    def drag(self, start, end):
        self.tab.mouse.move(*start)
        self.tab.mouse.down()
        self.tab.mouse.move(*end, steps=4)
        self.tab.mouse.up()

    def slider_ends(self):
        """Return the places of the first slider's handle and of its two ends."""
        handle = self.tab.locator(".noUi-handle:visible").first.bounding_box()
        track = self.tab.locator(".noUi-base:visible").first.bounding_box()
        y = handle["y"] + handle["height"] / 2
        return (handle["x"] + handle["width"] / 2, y), (track["x"] - 3, y), (track["x"] + track["width"] + 3, y)
