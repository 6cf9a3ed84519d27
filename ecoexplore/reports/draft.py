"""The page while it is being made: compute its parts, and write it again whenever a section is finished."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from threadpoolctl import threadpool_limits

from ecoexplore.engine.process import deadline
from ecoexplore.execution.progress import open_ended, progress_bar
from ecoexplore.reports import page
from ecoexplore.reports.elements import (
    OUT_OF_TIME,
    Block,
    KeyResult,
    Missing,
    NotApplicable,
    Paragraph,
    Part,
    Pending,
    missing,
)
from ecoexplore.reports.phrases import counted, listed
from ecoexplore.reports.study import Study
from ecoexplore.results.files import replacing

# This lists a section's parts. It may use what the earlier sections have found.
ListParts = Callable[[Study], list[Part]]


def written_sections(
    study: Study, sections: Mapping[str, ListParts], target: Path, progress: bool | None
) -> dict[str, list[page.NumberedBlock]]:
    """Compute the sections in turn, write the page after each, and return the blocks of the finished page by title.

    The last section says how to repeat the report. It computes nothing, and so appears even after the deadline.
    """
    titles = list(sections)
    finished: dict[str, list[Block]] = {}
    # Threads of BLAS spin while they wait for each other, which makes continuation slow when the cores are busy.
    with threadpool_limits(1, "blas"), study.working_ahead():
        for number, title in enumerate(titles, 1):
            is_last = number == len(titles)
            with deadline.lifted() if is_last else contextlib.nullcontext():
                finished[title] = _section(sections[title](study), f"{number}/{len(titles)} {title}", progress)
            _fill_in(finished, lambda pending: pending.is_ready())
            if is_last or not deadline.has_passed():  # After the deadline, the sections that are left take no time.
                numbered = _write(study, finished, titles[number:], target)
        while waiting := [block for blocks in finished.values() for block in blocks if isinstance(block, Pending)]:
            with progress_bar(progress, 1, waiting[0].what) as advance:
                _fill_in(finished, lambda pending: pending is waiting[0])
                advance(1)
            numbered = _write(study, finished, [], target)
    return numbered


def _section(parts: list[Part], title: str, progress: bool | None) -> list[Block]:
    blocks: list[Block] = []
    with progress_bar(progress, len(parts), title) as advance:
        for part in parts:
            with open_ended(advance, 1):
                blocks += _blocks_or_failure(part.what, part.blocks)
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

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            if not deadline.attempt(compute):
                blocks.append(Missing(what, OUT_OF_TIME))
        except Exception as error:
            blocks.append(missing(what, error))
    messages = (str(warning.message) for warning in caught if warning.category is UserWarning)
    return blocks + [Paragraph(f"Note: {message}") for message in dict.fromkeys(messages)]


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
