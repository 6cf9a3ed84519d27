"""The page while it is being made: compute its parts, and write it again whenever a section is finished."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import xarray as xr
from threadpoolctl import threadpool_limits

from ecoexplore.engine.process import deadline
from ecoexplore.engine.process.garbage import collecting_rarely
from ecoexplore.execution.progress import open_ended, progress_bar
from ecoexplore.reports import page
from ecoexplore.reports.elements import (
    OUT_OF_TIME,
    Block,
    IndependentParts,
    KeyResult,
    Missing,
    NotApplicable,
    Paragraph,
    Part,
    Pending,
    missing,
)
from ecoexplore.reports.jobs import Job, collecting_warnings
from ecoexplore.reports.phrases import counted, listed
from ecoexplore.reports.study import Study
from ecoexplore.reports.worker_processes import taking_jobs
from ecoexplore.results.files import replacing

# The blocks of some parts, and the results that they have added to the study's cache.
_BlocksAndResults = tuple[list[Block], dict[tuple[object, ...], xr.Dataset]]
_ScheduledPart = Part | Job[_BlocksAndResults]


class Section(NamedTuple):
    """A section before it is computed."""

    title: str
    list_parts: Callable[[Study], Sequence[Part | IndependentParts]]
    needs_earlier: bool = False  # whether its parts can be listed only when the earlier sections are finished


def written_sections(
    study: Study, sections: Sequence[Section], target: Path, progress: bool | None
) -> dict[str, list[page.NumberedBlock]]:
    """Compute the sections in turn, write the page after each, and return the blocks of the finished page by title.

    The last section says how to repeat the report. It computes nothing, and so appears even after the deadline.
    """
    titles = [section.title for section in sections]
    finished: dict[str, list[Block]] = {}
    # Threads of BLAS spin while they wait for each other, which makes continuation slow when the cores are busy.
    with threadpool_limits(1, "blas"), collecting_rarely(), taking_jobs(study), study.algebra:
        ahead = {section.title: _scheduled_parts(study, section) for section in sections if not section.needs_earlier}
        for number, section in enumerate(sections, 1):
            is_last = number == len(sections)
            with deadline.lifted() if is_last else contextlib.nullcontext():
                parts = _scheduled_parts(study, section) if section.needs_earlier else ahead[section.title]
                finished[section.title] = _section_blocks(
                    study, parts, f"{number}/{len(sections)} {section.title}", progress
                )
            _fill_in(finished, lambda pending: pending.is_ready())
            # The last section takes no time, and nor does any after the deadline. One write then serves them all.
            has_work_ahead = number < len(sections) - 1 and not deadline.has_passed()
            if is_last or has_work_ahead:
                numbered = _write(study, finished, titles[number:], target)
        while waiting := [block for blocks in finished.values() for block in blocks if isinstance(block, Pending)]:
            with progress_bar(progress, 1, waiting[0].what) as advance:
                _fill_in(finished, lambda pending: pending is waiting[0])
                advance(1)
            numbered = _write(study, finished, [], target)
    return numbered


def _scheduled_parts(study: Study, section: Section) -> list[_ScheduledPart]:
    """List a section's parts, and submit the independent ones as jobs.

    The last is submitted first. The workers then begin with the rarest regimes, which tend to take the longest.
    """
    last_first = [
        each if isinstance(each, Part) else study.jobs.submit(functools.partial(_blocks_and_results, study, each.parts))
        for each in reversed(section.list_parts(study))
    ]
    return last_first[::-1]


def _blocks_and_results(study: Study, parts: list[Part]) -> _BlocksAndResults:
    """Compute the parts in either process. Later sections need the results too, which a worker must send back."""
    known = set(study.cache)
    blocks = [block for part in parts for block in _blocks_or_failure(part.what, part.blocks)]
    added = {key: value for key, value in study.cache.items() if key not in known and isinstance(value, xr.Dataset)}
    return blocks, added


def _section_blocks(study: Study, parts: list[_ScheduledPart], title: str, progress: bool | None) -> list[Block]:
    """Return a section's blocks in order, computing each part or taking it from its job."""
    blocks: list[Block] = []
    with progress_bar(progress, len(parts), title) as advance:
        for part in parts:
            with open_ended(advance, 1):
                if isinstance(part, Part):
                    blocks += _blocks_or_failure(part.what, part.blocks)
                else:
                    computed, results = study.jobs.result(part)
                    blocks += computed
                    study.cache.update(results)
    return blocks


def _fill_in(sections: dict[str, list[Block]], is_due: Callable[[Pending], bool]) -> None:
    """Replace each pending block that is due by its result, waiting for that if need be."""
    for blocks in sections.values():
        for position, block in reversed(list(enumerate(blocks))):
            if isinstance(block, Pending) and is_due(block):
                with deadline.lifted():  # The algebra stops itself at the deadline, and what it has found is kept.
                    blocks[position : position + 1] = _blocks_or_failure(block.what, block.blocks)


def _blocks_or_failure(what: str, make: Callable[[], Iterable[Block]]) -> list[Block]:
    """Return a part's blocks as far as they can be computed, then why they stop, and then a note for each warning."""
    blocks: list[Block] = []

    def compute() -> bool:
        blocks.extend(make())
        return True

    with collecting_warnings() as messages:
        try:
            if not deadline.attempt(compute):
                blocks.append(Missing(what, OUT_OF_TIME))
        except Exception as error:
            blocks.append(missing(what, error))
    return blocks + [Paragraph(f"Note: {message}") for message in messages]


def _with_gaps_in_summary(sections: Mapping[str, list[Block]]) -> dict[str, list[Block]]:
    """Return the sections with findings that count the failed parts, and that list those which do not apply."""
    result = {title: list(blocks) for title, blocks in sections.items()}
    inapplicable: list[str] = []
    for title, blocks in result.items():
        failures = sum(isinstance(block, Missing) for block in blocks)
        if failures:
            blocks.append(KeyResult(f"{counted(failures, 'part')} of “{title}” could not be computed."))
        inapplicable += [block.what[0].lower() + block.what[1:] for block in blocks if isinstance(block, NotApplicable)]
    if inapplicable:
        sentence = f"Some analyses do not apply to this kind of model: {listed(inapplicable)}."
        next(iter(result.values())).append(KeyResult(sentence))
    return result


def _write(
    study: Study, sections: Mapping[str, list[Block]], to_come: list[str], target: Path
) -> dict[str, list[page.NumberedBlock]]:
    """Replace the page in one step, so that a reader never finds half a file. Return its blocks with their numbers."""
    model = study.model
    numbered = page.numbered(_with_gaps_in_summary(sections), model.symbols)
    text = page.html_page(model.name, model.citation, numbered, model.symbols, to_come)
    with replacing(target) as draft:
        draft.write_text(text, "utf-8", errors="replace")
    return numbered
