"""Whatever dialects a file mixes, the audit finds no fault in what resolving makes of it."""

from hypothesis import given, settings
from hypothesis import strategies as st

import mmr_dask
from benchmarks.audit.records import audit
from candidates.mixed_reads import DIALECTS, MOVABLE, mixed_sam

OPTIONS = [
    *({"objective": objective} for objective in ("variance", "uniform", "likelihood")),
    *({"preset": preset} for preset in ("rna", "chip", "dna", "long", "hic")),
]


def test_mixed_dialects(tmp_path):
    source = tmp_path / "in.sam"
    out = tmp_path / "out.bam"
    moved = set()

    @settings(max_examples=40)
    @given(
        seed=st.integers(0, 1000),
        dialects=st.lists(st.sampled_from(list(DIALECTS)), min_size=1, unique=True) | st.just(list(DIALECTS)),
        library_pairs=st.sampled_from([0, 120]),
        suffixes=st.sampled_from([("", ""), ("/1", "/2"), (".1", ".2")]),
        order=st.sampled_from(["by read", "coordinate", "shuffled"]),
        best_only=st.booleans(),
        options=st.sampled_from(OPTIONS),
    )
    def check(seed, dialects, library_pairs, suffixes, order, best_only, options):
        source.write_text(mixed_sam(seed, dialects, library_pairs, suffixes, order))
        mmr_dask.resolve(source, out, best_only=best_only, **options)
        result = audit(source, out, best_only)
        assert result.examples == {}
        moved.update(move.old.query_name.partition("-")[0] for move in result.moves)

    check()
    # A resolver that left a dialect alone would pass the audit too.
    assert {dialect.__name__ for dialect in MOVABLE} - moved == set()
