"""Text files as users have them, packed or not, in any common encoding, as numbered records."""

import bz2
import codecs
import gzip
import io
import math
import os
import shutil
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

PathLike = str | os.PathLike[str]

# Ten times the largest public problem.
MAX_BYTES = 16 << 30

_CHUNK_BYTES = 1 << 16
# A file that is not text may have no line end, and must not fill the memory.
_LONGEST_LINE = 1 << 24
# A budget of characters keeps a small archive of blanks from keeping the reader busy.
_INITIAL_BUDGET = 1 << 25
# Each word adds this, so that a large file may have blanks and comments in proportion.
_BUDGET_PER_WORD = 256
# A line takes as long to read as this many characters.
_COST_OF_A_LINE = 32

_OPENER_BY_MAGIC: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open}
_OPENER_BY_SUFFIX: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open}


class Record(NamedTuple):
    """The words of a line that is neither blank nor a comment."""

    path: PathLike
    line: int
    words: list[str]

    def numbers(self, start: int = 0) -> list[float]:
        numbers = list(map(_number, self.words[start:]))
        if not all(map(math.isfinite, numbers)):
            wrong = next(word for word in self.words[start:] if not math.isfinite(_number(word)))
            hint = " Write decimals with a point, and spaces between numbers." * ("," in wrong)
            raise self.error(f"{shorten(wrong)} is not a finite number.{hint}")
        return numbers

    def integer(self, position: int, meaning: str) -> int:
        word = self.words[position]
        digits = word[1:] if word[0] in "+-" else word
        if not (digits.isascii() and digits.isdigit() and len(digits) <= 20):
            raise self.error(f"{shorten(word)} is not an integer, which {meaning} must be.")
        return int(word)

    def error(self, fault: str) -> ValueError:
        return error_at(self.path, self.line, fault)


def error_at(path: PathLike, line: int, fault: str) -> ValueError:
    return ValueError(f"{os.fspath(path)}, line {line}: {fault}")


def shorten(word: str) -> str:
    return repr(word if len(word) <= 40 else word[:40] + "...")


def _number(word: str) -> float:
    try:
        # Python would take these as separators of digits.
        return math.nan if "_" in word else float(word)
    except ValueError:
        return math.nan


def records(path: PathLike, max_bytes: float) -> Iterator[Record]:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path is a {type(path).__name__}. Give the name of a file.")
    line, rest, budget = 0, "", _INITIAL_BUDGET
    try:
        for text in _decoded(_unpacked(path, max_bytes)):
            *whole, rest = (rest + text).split("\n")
            for content in whole:
                line += 1
                if words := content.partition("#")[0].split():
                    budget += _BUDGET_PER_WORD * len(words)
                    yield Record(path, line, words)
            budget -= len(text) + _COST_OF_A_LINE * len(whole)
            if budget < 0:
                raise error_at(path, line, "the file holds little but blanks and comments.")
            if len(rest) > _LONGEST_LINE:
                raise error_at(path, line + 1, "the line does not end. Is this a text file?")
    except (EOFError, zlib.error, OSError) as error:
        if isinstance(error, OSError) and error.errno is not None:
            raise
        raise error_at(path, line + 1, f"the archive is damaged or cut short ({error}).") from error


def _unpacked(path: PathLike, max_bytes: float) -> Iterator[bytes]:
    with ExitStack() as stack:
        stream = stack.enter_context(open(path, "rb"))
        known_size = os.fstat(stream.fileno()).st_size
        for magic, unpack in _OPENER_BY_MAGIC.items():
            if stream.peek(3).startswith(magic):
                stream, known_size = stack.enter_context(unpack(stream)), 0
                break
        total = 0
        while chunk := stream.read(_CHUNK_BYTES):
            total += len(chunk)
            if max(total, known_size) > max_bytes:
                raise ValueError(
                    f"{os.fspath(path)} holds more than max_bytes={max_bytes} when unpacked. If "
                    "you trust the file, raise that limit."
                )
            yield chunk


def _decoded(chunks: Iterator[bytes]) -> Iterator[str]:
    """Text whose lines all end in a line feed."""
    decoder = None
    for chunk in chunks:
        if decoder is None:
            # What does not decode is harmless in a comment, and is no number elsewhere.
            characters = codecs.getincrementaldecoder(_encoding(chunk))("replace")
            decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        # Files that were joined have byte-order marks within them.
        yield decoder.decode(chunk).replace("\ufeff", "")
    if decoder is not None:
        yield decoder.decode(b"", final=True) + "\n"


def _encoding(head: bytes) -> str:
    """The encoding, from the byte-order mark, or the zeros around the first character."""
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        first = head[: len("a".encode(name))].decode(name, "replace")
        if first == "\ufeff" or "\0" < first < "\x7f":
            return name
    return "utf-8"


def write_atomically(path: PathLike, lines: Iterable[str]) -> None:
    """Write beside `path`, then rename, so that no one ever sees half a file."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path is in {target.parent}, which is no folder. Create it first.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as raw:
            with ExitStack() as stack:
                pack = _OPENER_BY_SUFFIX.get(Path(path).suffix.lower())
                stream = raw if pack is None else stack.enter_context(pack(raw, "wb"))
                stream.writelines(f"{line}\n".encode() for line in lines)
            raw.flush()
            os.fsync(raw.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
