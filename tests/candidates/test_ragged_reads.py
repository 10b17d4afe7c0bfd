"""Reads whose records mix every dialect at random still come out well-formed."""

from random import Random

import pytest

import mmr_dask
from candidates.dialect_checks import check_looks_unique, check_mates_agree, primaries_of
from support import read_lines, read_records, write_bam

LENGTH = 21
COMPLEMENT = str.maketrans("ACGT", "TGCA")


def any_place(random):
    return random.choice(["one", "two"]), random.randrange(100, 200, 10), random.random() < 0.5


def record(random, name, flag, read, is_whole):
    (contig, position, reverse), (mate_contig, mate_position, mate_reverse) = any_place(random), any_place(random)
    bases, qualities = (read[0].translate(COMPLEMENT)[::-1], read[1][::-1]) if reverse else read
    left, right, clip = random.choice([0, 0, 3]), random.choice([0, 0, 2]), "S" if is_whole else random.choice("SH")
    cigar = f"{left}{clip}" * bool(left) + f"{LENGTH - left - right}M" + f"{right}{clip}" * bool(right)
    held = slice(left, LENGTH - right) if clip == "H" else slice(None)
    content = f"{bases[held]} {qualities[held]}" if is_whole or random.random() < 0.5 else "* *"
    flag |= 16 * reverse | (32 * mate_reverse if flag & 1 else 0)
    mate = f"{mate_contig} {mate_position} {random.choice([-50, 50])}" if flag & 1 else "* 0 0"
    contig_of_hit, position_of_hit, hit_reverse = any_place(random)
    tags = [f"NM:i:{random.randrange(3)}", f"HI:i:{random.randrange(1, 3)}"]
    tags += [f"XA:Z:{contig_of_hit},{'+-'[hit_reverse]}{position_of_hit},4S{LENGTH - 4}M,1;"]
    tags += ["MC:Z:1M", "MQ:i:7"] * (flag & 1)
    chosen_tags = " ".join(tag for tag in tags if random.random() < 0.6)
    return f"{name} {flag} {contig} {position} {random.choice([0, 3, 255])} {cigar} {mate} {content} {chosen_tags}"


def ragged_reads(random, count):
    """The records, and each mate's bases and qualities. No mate has a sole primary, so none counts as well-formed."""
    lines, reads = [], {}
    for name in map(str, range(count)):
        for end in random.choice([[1 | 64, 1 | 128], [0]]):
            read = "".join(random.choices("ACGT", k=LENGTH)), "".join(random.choices("ABCDEFG", k=LENGTH))
            reads[name, None, end & 0xC0] = read
            if end & 128 and random.random() < 0.2:
                lines.append(f"{name} {end | 4} {random.choice(['one 100', '* 0'])} 0 * one 100 0 {' '.join(read)}")
                continue
            flags = random.choice([[256], [0, 0]]) + random.choices([256, 256, 2048], k=random.randrange(4))
            lines += [record(random, name, end | flag, read, i == 0) for i, flag in enumerate(flags)]
    return lines, reads


@pytest.mark.parametrize("options", [{}, {"no_pairs": True}, {"max_pair_list_length": 2, "mapq": 20}], ids=str)
@pytest.mark.parametrize("best_only", [False, True])
def test_ragged_reads(tmp_path, best_only, options):
    random, out, outputs = Random(1), tmp_path / "out.bam", []
    lines, reads = ragged_reads(random, 1000)
    for _ in range(2):
        mmr_dask.resolve(write_bam(tmp_path / "in.bam", lines), out, best_only=best_only, **options)
        outputs.append(sorted(read_lines(out)))
        random.shuffle(lines)
    assert outputs[0] == outputs[1]

    primaries = primaries_of(read_records(out))
    found = {key: (r.get_forward_sequence(), r.qual[:: -1 if r.is_reverse else 1]) for key, r in primaries.items()}
    assert found == reads
    assert all(r.is_unmapped or r.infer_query_length() == LENGTH for r in primaries.values())
    check_mates_agree(primaries)
    if best_only:
        # A read with one place keeps the tags that it came with.
        check_looks_unique([record for record in read_records(out) if record.has_tag("zn")])
