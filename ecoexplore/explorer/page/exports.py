"""The buttons that save the figure and show its Python."""

import base64
from collections.abc import Callable
from typing import Any

from bokeh.models import ColumnDataSource, CustomJS
from bokeh.models.widgets import Button, Select

from ecoexplore.explorer.page import elements
from ecoexplore.explorer.saved_figure import FILE_FORMATS, FILE_STEM

# The file comes over the websocket, and the browser saves it as a download. The server itself writes nothing.
DOWNLOAD = """
const {name: [name], content: [content]} = cb_obj.data
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([Uint8Array.from(atob(content), (letter) => letter.charCodeAt(0))]))
link.download = name
link.click()
URL.revokeObjectURL(link.href)
"""


class Exports:
    """The two buttons, and the choice of the file's format. `on_change` is called when the script may need showing."""

    def __init__(self, on_save: Callable[[], None], on_change: Callable[[], None]) -> None:
        self.wants_script = False
        self._file = ColumnDataSource({"name": [], "content": [], "number": []})
        self._file.js_on_change("data", CustomJS(code=DOWNLOAD))
        options: list[Any] = [(suffix, suffix.upper()) for suffix in FILE_FORMATS]
        self._format = Select(options=options, value=FILE_FORMATS[0], css_classes=["format"])
        self._format.on_change("value", lambda attr, old, new: on_change())
        # A model reaches the page only if something there refers to it, so the button holds the file's source.
        save = Button(label="Save figure", button_type="primary", tags=[self._file])
        save.on_click(on_save)
        python = Button(label="Show Python")

        def toggle() -> None:
            self.wants_script = not self.wants_script
            python.label = "Hide Python" if self.wants_script else "Show Python"
            on_change()

        python.on_click(toggle)
        self._script = elements.block("script")
        self.layout = elements.stack(elements.beside(save, self._format, python), self._script)

    @property
    def file_format(self) -> str:
        """The chosen format, which is always one of those that are offered."""
        return str(self._format.value) if self._format.value in FILE_FORMATS else FILE_FORMATS[0]

    def show_script(self, script: str) -> None:
        """Show that script, or none if it is empty."""
        self._script.text = script and elements.element("pre", script)

    def download(self, number: int, file_format: str, content: bytes) -> None:
        """Have the browser save a file. The number makes a second copy of the same file a change too."""
        encoded = base64.b64encode(content).decode()
        self._file.data = {"name": [f"{FILE_STEM}.{file_format}"], "content": [encoded], "number": [number]}
