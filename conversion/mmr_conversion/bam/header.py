"""The BAM header, and positions along its contigs laid end to end."""

import dataclasses
import functools
import re
import struct

import numpy as np

MAGIC = b"BAM\x01"
MAX_CONTIG = (1 << 31) - 1


def encode_text(text: str) -> bytes:
    """Return a header's text or a contig's name as the bytes it was read from, even if those are not UTF-8."""
    return text.encode("utf-8", "surrogateescape")


@dataclasses.dataclass(frozen=True)
class Header:
    """A BAM's header: its SAM text, and the names and lengths of its contigs."""

    text: str
    names: tuple[str, ...]
    lengths: tuple[int, ...]

    @functools.cached_property
    def contig_starts(self) -> np.ndarray:
        """Return the genome position of each contig's first base, followed by the genome's length."""
        return np.cumsum((0, *self.lengths), dtype=np.int64)

    @functools.cached_property
    def contig_ids(self) -> dict[str, int]:
        """Return each contig's number by its name."""
        return {name: number for number, name in enumerate(self.names)}

    def without_text(self) -> "Header":
        """Return only the contigs, which is all that tasks need."""
        return Header("", self.names, self.lengths)

    def order_field(self, tag: str) -> str | None:
        """Return the value of SO, GO or SS in the @HD line, or None if it is not there."""
        found = re.search(rf"^@HD\b[^\n]*?\t{tag}:([^\t\r\n]*)", self.text, re.MULTILINE)
        return found[1] if found else None

    def with_sort_order(self, order: str) -> "Header":
        """Return a copy whose @HD line has this SO, and no GO or SS."""
        line = re.search(r"^@HD\b[^\r\n]*", self.text, re.MULTILINE)
        if line is None:
            return dataclasses.replace(self, text=f"@HD\tVN:1.6\tSO:{order}\n{self.text}")
        fields = [field for field in line[0].split("\t") if field[:3] not in ("SO:", "GO:", "SS:")]
        changed = "\t".join((*fields, f"SO:{order}"))
        return dataclasses.replace(self, text=self.text[: line.start()] + changed + self.text[line.end() :])

    def with_program(self, name: str, version: str, command: str) -> "Header":
        """Return a copy with an @PG line for this program, which continues the chain of the last one."""
        taken = _programs(self.text)
        unused = (f"{name}.{number}" if number else name for number in range(len(taken) + 1))
        fields = ["@PG", f"ID:{next(each for each in unused if each not in taken)}", f"PN:{name}"]
        if taken:
            fields.append(f"PP:{_end_of_chain(taken)}")
        fields += [f"VN:{version}", "CL:" + re.sub(r"[\x00-\x1f\x7f]", " ", command)]
        text = self.text or "".join(f"@SQ\tSN:{n}\tLN:{length}\n" for n, length in zip(self.names, self.lengths))
        separator = "\n" if text and not text.endswith("\n") else ""
        return dataclasses.replace(self, text=text + separator + "\t".join(fields) + "\n")

    def has_command(self, pattern: str) -> bool:
        """Return whether the command of any @PG line starts with a match of this regular expression."""
        return bool(re.search(rf"^@PG\b[^\n]*\tCL:{pattern}", self.text, re.MULTILINE))

    def to_bytes(self) -> bytes:
        """Return the header as it lies at the start of a BAM, before compression."""
        text = encode_text(self.text)
        parts = [MAGIC, struct.pack("<i", len(text)), text, struct.pack("<i", len(self.names))]
        for name, length in zip(map(encode_text, self.names), self.lengths):
            parts.append(struct.pack(f"<i{len(name) + 1}si", len(name) + 1, name, length))
        return b"".join(parts)


def _programs(text: str) -> dict[str, str | None]:
    """Return the PP of each @PG line by its ID."""
    lines = re.findall(r"^@PG\t[^\r\n]*", text, re.MULTILINE)
    programs = [dict(re.findall(r"\t(ID|PP):([^\t]*)", line)) for line in lines]
    return {fields["ID"]: fields.get("PP") for fields in programs if "ID" in fields}


def _end_of_chain(programs: dict[str, str | None]) -> str:
    """Return the ID of the newest program in the last line's chain. The lines may be in any order."""
    followers = {previous: program for program, previous in programs.items()}
    end = list(programs)[-1]
    while end in followers:
        end = followers.pop(end)  # so that a chain that runs in a circle ends too
    return end
