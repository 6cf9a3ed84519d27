"""Read and write an event as a line of text, such as `when N > K: N = N/2` or `at 0.5 every 1: S = 0`."""

import re
from typing import Any

from ecoexplore.formats.formulas.grammar import NAME
from ecoexplore.formats.formulas.printing import Printer
from ecoexplore.formats.items import Item
from ecoexplore.formats.sources import Span
from ecoexplore.model.expressions.event_formulas import EventFormulas
from ecoexplore.model.expressions.system import System

# No formula has a colon, so no equation starts in this way.
EVENT_START = re.compile(r"(when|at|every)\b([^:]+):(?!=)")
_ASSIGNMENT = re.compile(rf"({NAME}|`[^`]+`)\s*=(?!=)(.*)", re.DOTALL)


def event_of_line(line: Span) -> Item:
    """Return the event as the table that a TOML file would have for it."""
    start = EVENT_START.match(line.text)
    if not start:
        raise line.mistake("Write an event as in `when N > K: N = N/2`, `at 5: N = N/2` or `every T: N = N/2`.")
    keyword = start[1]
    head = line.group(start, 2).strip()
    event: dict[str, Any] = {keyword: head, "action": {}}
    if keyword == "at":
        if every := re.search(r"\severy\b", head.text):
            event["every"] = head[every.end() :]
            head = head[: every.start()].strip(" ,")
        if time_equals := re.match(r"t\s*==?", head.text):
            head = head[time_equals.end() :]
        if comma := re.search(r"\d,\d", head.text):
            raise head.mistake(
                "Write a decimal with a point, and put a blank after a comma between times.", comma.start()
            )
        event["at"] = _items_of_list(head)
    for part in _items_of_list(line[start.end() :]):
        assignment = _ASSIGNMENT.fullmatch(part.text)
        if not assignment:
            raise part.mistake("Write the new value of each state as in N = N/2, with commas between them.")
        name = assignment[1].strip("`")
        if name in event["action"]:
            raise part.mistake(f"This event sets {name!r} twice.")
        event["action"][name] = part.group(assignment, 2)
    return Item(line, event)


def event_line(event: EventFormulas, system: System, printer: Printer) -> str:
    """Return the line for one of a system's events."""
    if event.when:
        head = f"when {printer.condition(event.when)}"
    else:
        head = f"at {', '.join(map(printer, event.at))}" + (f" every {printer(system.period)}" if system.period else "")
    action = ", ".join(f"{printer.spelled(name)} = {printer(tree)}" for name, tree in event.action.items())
    return f"{head}: {action or 'no change'}"


def _items_of_list(text: Span) -> list[Span]:
    """Split the text at the commas that lie outside all brackets."""
    items = []
    depth = 0
    start = 0
    for match in re.finditer(r"`[^`]*`|[][(){},]", text.text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "," and not depth:
            items.append(text[start : match.start()].strip())
            start = match.end()
    return [*items, text[start:].strip()]
