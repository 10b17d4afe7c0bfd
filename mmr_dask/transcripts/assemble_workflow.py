"""The workflow of `assemble`, from its input to its files."""

from typing import NamedTuple

from mmr_conversion.bam.header import Header
from mmr_conversion.errors import UsageError
from mmr_conversion.storage import PathLike
from mmr_dask.abundance.lengths import Lengths
from mmr_dask.features.annotation import Annotation
from mmr_dask.features.fitting import Features
from mmr_dask.options import Execution
from mmr_dask.outputs.targets import FileOutput, Outputs
from mmr_dask.outputs.texts import write_texts
from mmr_dask.reading.inputs import inspect_input, open_source
from mmr_dask.runtime.progress import log
from mmr_dask.session import open_features, open_session, reference_path
from mmr_dask.transcripts.assembling.assembly import NOVEL, Assembly, assemble_loci
from mmr_dask.transcripts.assembling.write_fasta import fasta_lines
from mmr_dask.transcripts.assembling.write_gtf import Report, gtf_lines, segment_lines
from mmr_dask.transcripts.chains import CONTIG_SHIFT, ON_CONTIG
from mmr_dask.transcripts.models import Models
from mmr_dask.transcripts.options import Assembling, Library
from mmr_dask.transcripts.stages import Region, gather, read_fragments


class Destinations(NamedTuple):
    """The paths of the files that `assemble` writes."""

    gtf: PathLike
    fasta: PathLike | None
    segments: PathLike | None
    has_default_fasta: bool = True  # beside the GTF, if there is a reference


def assemble(
    given: PathLike,
    sample: str | None,
    annotation: PathLike | None,
    to: Destinations,
    options: Assembling,
    library: Library,
    execution: Execution,
    label: str | None = None,
) -> dict[str, float]:
    """Assemble one sample, write its files, and return the numbers of transcripts, genes and fragments.

    `label` is what messages call an input that is a scratch copy.
    """
    if to.fasta is not None and library.reference is None:
        raise UsageError("--fasta needs the genome: give --reference")
    source = inspect_input(given, sample)
    reference = reference_path(library.reference)
    source = source._replace(label=label or source.label)
    with Outputs([given, reference], [] if annotation is None else [annotation]) as outputs:
        gtf, fasta, segments = _lock_outputs(outputs, to, reference)
        files = open_features(library, annotation)
        with open_session(outputs, execution, files) as context:
            records = open_source(context, source, reference)
            features = Features.of(files, records.header) if files else None
            guides = Annotation.of(features) if features else None
            models = Models.annotated(guides) if guides else Models.of([])
            gathered = gather(context, source, records, features, models, library, options.max_gap)
            shared = (gathered.lengths, gathered.has_strands, options)
            assemblies = context.map("Assembling", _assemble_region, shared, gathered.regions)
        report = Report.of([gene for assembly in assemblies for gene in assembly.genes], gathered.lengths)
        write_texts(
            [
                (gtf, gtf_lines(report, records.header, guides)),
                (fasta, fasta_lines(report, records.header, str(reference))),
                (segments, segment_lines(report, records.header, gathered.is_stranded)),
            ]
        )
    _warn_of_crowding(records.label, records.header, [start for assembly in assemblies for start in assembly.crowded])
    if not gathered.has_strands and not report.models.strands[report.models.introns[2]].all():
        cause = "most spliced reads do not tell their strand, so their transcripts have none"
        log.warning("%s: %s; have the aligner write XS:A, or give --library-type", records.label, cause)
    return {
        "transcripts": report.models.total,
        "genes": len(set(report.gene_ids)),
        "fragments": gathered.fragments,
        "compatible": float(report.counts.sum()),
    }


def _lock_outputs(outputs: Outputs, to: Destinations, reference: str | None) -> list[FileOutput | None]:
    """Return the outputs for the GTF, the FASTA and the segment file, with None for any that is not wanted."""
    gtf = outputs.file(to.gtf)
    fasta = to.fasta
    if fasta is None and reference is not None and gtf.folder and to.has_default_fasta:
        fasta = f"{to.gtf}.fa"
    return [gtf, *(None if path is None else outputs.file(path) for path in (fasta, to.segments))]


def _assemble_region(shared: tuple[Lengths, bool, Assembling], region: Region) -> Assembly:
    found = assemble_loci(read_fragments(region.received), region.models, *shared)
    numbers = {NOVEL: NOVEL} | dict(enumerate(region.numbers.tolist()))
    return found._replace(genes=[[each._replace(guide=numbers[each.guide]) for each in gene] for gene in found.genes])


def _warn_of_crowding(label: str, header: Header, starts: list[int]) -> None:
    if starts:
        locus = f"{header.names[starts[0] >> CONTIG_SHIFT]}:{(starts[0] & ON_CONTIG) + 1:,}"
        cause = "loci over --max-locus-fragments or --max-isoforms, whose rarest isoforms are left out"
        log.warning("%s: %s: %s (the first at %s)", label, cause, f"{len(starts):,}", locus)
