"""What must hold for any output, checked with pysam alone."""

from collections import Counter

import pysam

from support import read_header, read_lines, read_records

NOT_PRIMARY = pysam.FSECONDARY | pysam.FSUPPLEMENTARY


def mate_key(record):
    return record.query_name, record.get_tag("RG") if record.has_tag("RG") else None, record.flag & 0xC0


def place_of(record):
    return record.reference_id, record.reference_start, record.is_reverse


def primaries_of(records):
    """Fails unless each mate has exactly one."""
    primaries = [record for record in records if not record.flag & NOT_PRIMARY]
    assert Counter(map(mate_key, primaries)) == dict.fromkeys(map(mate_key, records), 1)
    return {mate_key(record): record for record in primaries}


def check_mates_agree(primaries):
    for (name, group, end), own in primaries.items():
        if not own.is_paired:
            continue
        mate = primaries[name, group, end ^ 0xC0]
        assert (own.mate_is_unmapped, own.is_proper_pair) == (mate.is_unmapped, mate.is_proper_pair), name
        assert own.template_length == -mate.template_length, name
        if mate.is_mapped:
            assert (own.next_reference_id, own.next_reference_start, own.mate_is_reverse) == place_of(mate), name
        if own.has_tag("MC"):
            assert own.get_tag("MC") == (mate.cigarstring or "*"), name
        if own.has_tag("MQ"):
            assert own.get_tag("MQ") == mate.mapping_quality, name


def check_looks_unique(records):
    for record in records:
        assert not any(map(record.has_tag, ("XA", "CC", "CP"))), record.query_name
        assert all(record.get_tag(tag) <= 1 for tag in ("NH", "HI") if record.has_tag(tag)), record.query_name
        assert not record.is_secondary or record.has_tag("SA"), record.query_name


def check_sorted_and_indexed(path):
    assert "SO:coordinate" in read_header(path)
    records = read_records(path)
    keys = [(record.reference_id < 0, record.reference_id, record.reference_start) for record in records]
    assert keys == sorted(keys)
    with pysam.AlignmentFile(str(path)) as bam:
        found = [record.to_string() for contig in (*bam.references, "*") for record in bam.fetch(contig)]
        assert found == read_lines(path)
        for record in records[:: len(records) // 50 + 1]:
            if record.reference_id >= 0:
                there = bam.fetch(record.reference_name, record.reference_start, record.reference_start + 1)
                assert record.to_string() in [other.to_string() for other in there]
