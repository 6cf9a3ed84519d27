"""Read a model's text in any common encoding, and keep track of where each piece of it came from.

Readers cut, join and rewrite the text as `Span`s, so that an error can still point to a line and a column of the file.
"""

import codecs
import dataclasses
import inspect
import itertools
import re
import traceback
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ecoexplore.errors import InputValueError

# The largest real .ode files have about 100 kB.
MAX_TEXT_BYTES = 1_000_000
# An error quotes at most this many characters of a line or a name, so that it fits a terminal.
_EXCERPT_WIDTH = 100
# More warnings than this about one file would hide each other.
_MAX_WARNINGS = 20
# UTF-16 with no byte-order mark is recognised from this many bytes at the start of a file.
_SAMPLE_BYTES = 400

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNUSUAL_SPACES = re.compile("[\f\v\x1a\xa0\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff]")


@dataclasses.dataclass(eq=False)
class SourceText:
    """The text of a file, or a string that a user passed, with the name that messages give it.

    `warned` holds the offsets at which a warning has been given already.
    """

    name: str
    text: str
    is_file: bool = True
    warned: set[int] = dataclasses.field(default_factory=set)

    def span(self, start: int = 0, end: int | None = None) -> "Span":
        """Return the text between two offsets. The default is the whole text."""
        end = len(self.text) if end is None else end
        return Span(self, self.text[start:end], range(start, end + 1))


@dataclasses.dataclass(frozen=True)
class Span:
    """A piece of text that knows its place in a source.

    `offsets` holds the offset of each character in the source, and one more for the end. Slicing gives another Span.
    """

    source: SourceText
    text: str
    offsets: Sequence[int]

    def __getitem__(self, part: slice) -> "Span":
        start, end, _ = part.indices(len(self.text))
        return Span(self.source, self.text[start:end], self.offsets[start : max(start, end) + 1])

    def group(self, match: re.Match[str], name: int | str) -> "Span":
        """Return the part that one group of a regular-expression match on this text covers."""
        return self[match.start(name) : match.end(name)]

    def strip(self, characters: str | None = None) -> "Span":
        """Return the span without blanks, or without the given characters, at either end."""
        return self[len(self.text) - len(self.text.lstrip(characters)) : len(self.text.rstrip(characters))]

    def reworded(self, text: str) -> "Span":
        """Return a span of other text, all of which is placed at the start of this one."""
        return Span(self.source, text, [self.offsets[0]] * (len(text) + 1))

    def substituted(self, pattern: re.Pattern[str], replace: Callable[[re.Match[str]], str]) -> "Span":
        """Replace each match as `re.sub` does. A replacement is placed where its match starts."""
        pieces = []
        done = 0
        for match in pattern.finditer(self.text):
            text = replace(match)
            if text != match[0]:
                pieces += [self[done : match.start()], self.group(match, 0).reworded(text)]
                done = match.end()
        return joined([*pieces, self[done:]]) if pieces else self

    @property
    def line(self) -> int:
        """The number of the line on which the span starts, counted from 1."""
        return self.source.text.count("\n", 0, self.offsets[0]) + 1

    def mistake(self, message: str, at: int = 0) -> InputValueError:
        """Return the error for a mistake at position `at` of the span. It gives the place and quotes the line."""
        place, line, column = self._place(at)
        start = max(0, column - _EXCERPT_WIDTH // 2) if len(line) > _EXCERPT_WIDTH else 0
        excerpt = printable(line[start : start + _EXCERPT_WIDTH]).rstrip()
        marked = f"\n    {excerpt}\n    {' ' * (column - start)}^" if excerpt else ""
        return InputValueError(f"{place}: {_shortened(message)}{marked}")

    def unsupported(self, feature: str, at: int = 0, advice: str = "") -> InputValueError:
        """Return the error for a feature that cannot be run."""
        message = f"This model uses {feature}, which cannot be run. {advice}"
        return self.mistake(message.rstrip(), at)

    def warn(self, message: str, at: int = 0) -> None:
        """Warn of something at position `at` of the span, only once even if an array repeats the line."""
        if self.offsets[at] not in self.source.warned and len(self.source.warned) < _MAX_WARNINGS:
            self.source.warned.add(self.offsets[at])
            # The warning is attributed to the first caller outside this package.
            modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
            own_frames = sum(1 for _ in itertools.takewhile(lambda name: name.startswith("ecoexplore."), modules))
            warnings.warn(f"{self._place(at)[0]}: {_shortened(message)}", stacklevel=own_frames + 1)

    def _place(self, at: int) -> tuple[str, str, int]:
        """Return the place in words, the text of its line, and its column counted from 0."""
        text = self.source.text
        offset = self.offsets[min(at, len(self.text))]
        start = text.rfind("\n", 0, offset) + 1
        number = text.count("\n", 0, offset) + 1
        line = f", line {number}" if self.source.is_file or "\n" in text else ""
        column = f", column {offset - start + 1}" if text else ""
        return f"{self.source.name}{line}{column}", text[start:].partition("\n")[0], offset - start


def _shortened(message: str) -> str:
    """Return the message with any overlong name in it cut short."""
    return printable(re.sub(rf"(\S{{{_EXCERPT_WIDTH}}})\S+", r"\1...", message))


def joined(pieces: Iterable[Span]) -> Span:
    """Concatenate spans of one source."""
    spans = list(pieces)
    offsets = [offset for span in spans for offset in span.offsets[:-1]]
    return Span(spans[0].source, "".join(span.text for span in spans), [*offsets, spans[-1].offsets[-1]])


def printable(text: str) -> str:
    """Return the text with a blank in place of each line break or control character."""
    return "".join(character if character.isprintable() else " " for character in text)


def typed(name: str, text: str) -> Span:
    """Return the span of a string that a user passed in Python. Error messages will call it `name`."""
    if len(text) > MAX_TEXT_BYTES:
        raise InputValueError(f"{name} has {len(text):,} characters; the limit is {MAX_TEXT_BYTES:,}.")
    return SourceText(name, _normalised(text), is_file=False).span()


def read_source(path: Path, limit: int = MAX_TEXT_BYTES) -> SourceText:
    """Read a text file of at most `limit` bytes in UTF-8, UTF-16, UTF-32 or Windows-1252, with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputValueError(f"{path} cannot be read: {error.strerror}.") from None
    if len(data) > limit:
        raise InputValueError(f"{path} is too large: the limit for this kind of file is {limit:,} bytes.")
    text = _normalised(_decoded(data))
    if "\0" in text.rstrip("\0"):
        raise InputValueError(
            f"{path} is not a text file. If it is an archive or a word processor's, save it as plain text."
        )
    if not text.strip("\0 \t\n"):
        raise InputValueError(f"{path} is empty.")
    return SourceText(str(path), text.rstrip("\0"))


def _decoded(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    # In UTF-16 the high byte of every ASCII character is 0. The test asks this of more than half of the characters.
    head = data[:_SAMPLE_BYTES]
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4:
            return data.decode(encoding, "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _normalised(text: str) -> str:
    """Return the text with plain line ends, blanks and minus signs, and with its accents composed (NFC)."""
    text = re.sub("\r{1,2}\n|[\r\x85\u2028\u2029]", "\n", text)
    return _UNUSUAL_SPACES.sub(" ", unicodedata.normalize("NFC", text)).replace("\N{MINUS SIGN}", "-")
