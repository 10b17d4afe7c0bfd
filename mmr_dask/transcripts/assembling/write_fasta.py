"""The sequences of assembled transcripts, from one pass over the genome's FASTA."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from mmr_conversion.bam.header import Header
from mmr_dask.alignments.rows import MINUS
from mmr_dask.formats.fasta import read_fasta
from mmr_dask.formats.text import file_error, shown
from mmr_dask.transcripts.assembling.write_gtf import Report
from mmr_dask.transcripts.chains import CONTIG_SHIFT, ON_CONTIG
from mmr_dask.wording import counted

_WIDTH = 60
_COMPLEMENTS = str.maketrans("ACGTURYKMBVDH", "TGCAAYRMKVBHD")


def fasta_lines(report: Report, header: Header, path: str) -> Iterator[str]:
    """Yield the transcripts' sequences as lines of FASTA, taken from the genome at `path`."""
    models = list(report.models.each())
    sequences = {}
    wanted = defaultdict(list)
    for number, model in enumerate(models):
        wanted[header.names[model.exons[0][0] >> CONTIG_SHIFT]].append(number)
    for name, bases in _contigs(path, wanted):
        length = header.lengths[header.contig_ids[name]]
        if len(bases) != length:
            cause = f"contig {shown(name)} has {counted(len(bases), 'base')}, and {length:,} in the alignments"
            raise file_error(path, f"{cause}; give the genome that the reads were aligned to")
        for number in wanted.pop(name):
            exons, strand = models[number]
            joined = "".join(bases[start & ON_CONTIG : end & ON_CONTIG] for start, end in exons)
            sequences[number] = joined.translate(_COMPLEMENTS)[::-1] if strand == MINUS else joined
    if wanted:
        raise file_error(path, f"no contig {shown(min(wanted))}; give the genome that the reads were aligned to")
    for number, (name, gene) in enumerate(zip(report.transcript_ids, report.gene_ids)):
        yield f">{name} gene={gene}\n"
        yield from (sequences[number][at : at + _WIDTH] + "\n" for at in range(0, len(sequences[number]), _WIDTH))


def _contigs(path: str, wanted: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield the name and the bases of each contig that is wanted when its turn comes. Letter case may differ."""
    by_lower = {name.lower(): name for name in wanted}
    is_clear = len(by_lower) == len(wanted)
    for record in read_fasta(path):
        name = by_lower.get(record.name.lower(), record.name) if is_clear else record.name
        if name in wanted:
            yield name, b"".join(record.pieces).decode()
