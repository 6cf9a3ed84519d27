"""The names, values and words that describe a model, without its equations.

Building a model loads JAX. So the summaries of the built-in models are also kept in `summaries.json`, from which the
command line lists them and checks names. After changing such a model, run `python -m ecoexplore.catalog.summaries`.
"""

import functools
import json
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ecoexplore import catalog

if TYPE_CHECKING:
    from ecoexplore.model.definition import Model

FILE = Path(__file__).with_suffix(".json")


class ModelSummary(NamedTuple):
    """What a `Model` says about itself, in the types that JSON has."""

    name: str
    states: dict[str, float]  # the initial values
    parameters: dict[str, float]  # with each entry of an array under a name such as "A[0,1]"
    derived: dict[str, float | None]  # with None for an array
    observables: list[str]
    descriptions: dict[str, str]
    ranges: list[str]  # the names for which the model states a range
    plane: dict[str, list[float | str]]  # each axis as [low, high, scale]
    period: float | None
    discrete: bool
    events: list[str]  # when each happens, in words
    extinct_below: dict[str, float]  # for the states that have a threshold
    delays_and_noise: dict[str, str]  # words on them, under titles such as "Delays"
    citation: str
    notes: list[str]

    @classmethod
    def of(cls, model: "Model") -> "ModelSummary":
        """Return the summary of any model."""
        from ecoexplore.model.display import delay_and_noise_facts, event_timings, extinction_thresholds
        from ecoexplore.model.interface import parameter_entries

        return cls(
            name=model.name,
            states=dict(zip(model.states, model.initial.tolist())),
            parameters=parameter_entries(model),
            derived={name: float(value) if value.ndim == 0 else None for name, value in model.derived.items()},
            observables=list(model.observables),
            descriptions=dict(model.descriptions),
            ranges=list(model.ranges),
            plane={name: list(span) for name, span in model.plane.items()},
            period=model.period,
            discrete=model.discrete,
            events=event_timings(model),
            extinct_below=extinction_thresholds(model),
            delays_and_noise=delay_and_noise_facts(model),
            citation=model.citation,
            notes=list(model.notes),
        )


@functools.cache
def built_in_summaries() -> dict[str, ModelSummary]:
    """Return the stored summary of each built-in model, by its name."""
    return {fields["name"]: ModelSummary(**fields) for fields in json.loads(FILE.read_text(encoding="utf-8"))}


def write_summaries() -> None:
    """Build every built-in model, and store its summary."""
    summaries = [ModelSummary.of(catalog.get(name))._asdict() for name in catalog.names()]
    FILE.write_text(json.dumps(summaries, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_summaries()
