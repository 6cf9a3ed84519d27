"""A slider that sends its place no faster than the server takes it.

Bokeh's own slider sends every move, 60 in a second, and those would queue up on a busy machine. This one has only one
move under way. Once the server has taken that, the browser sends the place that the handle has reached meanwhile.
"""

import itertools
from collections.abc import Callable
from typing import Any

from bokeh.core.properties import Float, Int, List
from bokeh.model import DataModel
from bokeh.models import CustomJS
from bokeh.models.widgets import Slider

SEND = "if (relay.sent == relay.taken) relay.sent = slider.value"
PLACE = "slider.value = relay.placed[0]"


class SliderRelay(DataModel):
    """What the browser and the server tell each other about one slider."""

    sent: Any = Float(0)  # the last step that the browser has sent
    taken: Any = Float(0)  # the last that the server has dealt with
    placed: Any = List(Int)  # a step to which the server moves the handle, and a number that makes each such order new


class PacedSlider:
    """A slider with whole steps from 0 to `last_step`, which calls `on_move` with the step to which it is moved."""

    def __init__(self, name: str, last_step: int, step: int, on_move: Callable[[float], None]) -> None:
        self.widget = Slider(start=0, end=last_step, value=step, show_value=False, tooltips=False, syncable=False)
        self.widget.name = f"slider of {name}"
        self._relay = relay = SliderRelay(sent=step, taken=step, name=f"relay of {name}")
        self._orders = itertools.count()
        both = {"slider": self.widget, "relay": relay}
        self.widget.js_on_change("value", CustomJS(args=both, code=SEND))
        relay.js_on_change("taken", CustomJS(args=both, code=SEND))
        relay.js_on_change("placed", CustomJS(args=both, code=PLACE))

        def take(attr: str, old: float, new: float) -> None:
            try:
                on_move(new)
            finally:
                relay.taken = new

        relay.on_change("sent", take)

    def place(self, step: int) -> None:
        """Move the handle, unless that step is the last that it sent. It may then be on its way elsewhere."""
        if step != self._relay.sent:
            self._relay.placed = [step, next(self._orders)]
