"""Turning options into the parameters of the scan."""

from mmr_conversion.bam.tags import tag_code
from mmr_dask.options import LIBRARY_TYPES, Resolving
from mmr_dask.scanning import scan
from mmr_dask.scanning.molecule_tags import IN_NAME, NOT_ASKED, MoleculeTags
from mmr_dask.scanning.scan import ScanParams


def scan_params(options: Resolving) -> ScanParams:
    """Return how records are to be read into rows."""
    first_mate_is_sense = LIBRARY_TYPES[options.library_type or "unstranded"]
    if first_mate_is_sense is None:
        strand_rule = scan.STRAND_FROM_TAGS if options.strand_specific else scan.IGNORE_STRAND
    else:
        strand_rule = scan.FIRST_MATE_IS_SENSE if first_mate_is_sense else scan.FIRST_MATE_IS_ANTISENSE
    return ScanParams(options.trim_id, bool(options.use_variants), strand_rule)


def molecule_tags(options: Resolving) -> MoleculeTags | None:
    """Return which tags of molecules are to be read, or None if none is."""
    names = (options.umi_tag, options.cell_tag, options.weight_tag)
    if not any(names):
        return None
    umi, cell, weight = (NOT_ASKED if name is None else IN_NAME if name == "name" else tag_code(name) for name in names)
    return MoleculeTags(umi, cell, weight, options.trim_id, options.umi_field or 0)
