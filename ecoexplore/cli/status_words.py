"""Say why some runs of a result have no answer, where the cause lies in the model's events, switches or delays."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray as xr

# These complete "3 runs ...", by the name of the `Status`.
CAUSES = {
    "events_pile_up": "stopped where events followed each other ever faster, so that time could not go on",
    "event_outside_period": "had an event at a time outside the model's period",
    "chatters_at_switch": "stopped at a switch of the rates, which was crossed ever faster and allowed no sliding",
    "delay_unresolved": "had a past that changed too fast within a delay to be resolved",
    "left_domain": "stopped where a state would have become negative",
}


def count_causes(result: "xr.Dataset") -> dict[str, int]:
    """Return how many runs of a result have each of those statuses."""
    from ecoexplore.attractors.labels import Status

    if "status" not in result:
        return {}
    status = result["status"].values
    return {word: int((status == Status[word]).sum()) for word in CAUSES}


def print_causes(counts: Mapping[str, int]) -> None:
    """Print a line for each of those statuses that some run has."""
    for word, count in counts.items():
        if count:
            print(f"{count:,} run{'s' if count > 1 else ''} {CAUSES[word]} ({word}).")
    if any(counts.values()):
        print("`ecoexplore explain`, with --set for one such run, says more and what to change.")
