"""The optical workflows that need no Dask: digest, simulate and fit."""

import json
from collections.abc import Iterator
from typing import Any

from mmr_conversion import storage
from mmr_conversion.storage import PathLike
from mmr_dask.formats.text import file_error
from mmr_dask.optical.digestion import digest_fasta, motif_of
from mmr_dask.optical.error_model.fitting import MIN_FRAGMENTS, fit_model
from mmr_dask.optical.error_model.model import load_model, model_path
from mmr_dask.optical.formats import xmap
from mmr_dask.optical.formats.read_maps import read_maps
from mmr_dask.optical.formats.write_maps import bnx_lines, cmap_lines, named_format
from mmr_dask.optical.maps import Map
from mmr_dask.optical.options import Digesting, Fitting, Simulating
from mmr_dask.optical.simulation import Origin, simulate_molecules
from mmr_dask.outputs.targets import Outputs
from mmr_dask.outputs.texts import staged_texts, write_texts
from mmr_dask.outputs.tsv import columns_of, tsv_lines
from mmr_dask.runtime.progress import log
from mmr_dask.wording import counted


def digest(fasta: PathLike, output: PathLike, options: Digesting) -> int:
    """Write the sites in a FASTA file to `output` as CMAP, and return their number."""
    motif = motif_of(options)
    with Outputs([fasta]) as outputs:
        target = outputs.file(output)
        maps = digest_fasta(storage.locate(fasta), motif)
        write_texts([(target, cmap_lines(maps, len(maps), motif, maps))])
    return sum(len(each.positions) for each in maps)


def simulate(reference: PathLike, output: PathLike, truth: PathLike | None, options: Simulating) -> int:
    """Write molecules drawn from `reference` to `output` and their origins to `truth`, and return their number."""
    with Outputs([reference, model_path(options.model)]) as outputs:
        target = outputs.file(output)
        truth_target = None if truth is None else outputs.file(truth)
        drawn = simulate_molecules(list(read_maps(storage.locate(reference))), load_model(options.model), options)
        rows = []

        def molecules() -> Iterator[Map]:
            for molecule, origin in drawn:
                if truth_target:
                    rows.append(origin)
                yield molecule

        is_cmap = named_format(target) == "cmap"
        lines = cmap_lines(molecules(), options.molecules) if is_cmap else bnx_lines(molecules())
        with staged_texts([(target, lines)]):  # the rows fill as the molecules are drawn
            write_texts([(truth_target, tsv_lines([columns_of(Origin._fields, rows)]))])
    return options.molecules


def fit(
    reference: PathLike, query: PathLike, alignments: PathLike, output: PathLike | None, options: Fitting
) -> dict[str, Any]:
    """Return the error model that fits the XMAP `alignments`, and write it to `output` as JSON if that is given."""
    with Outputs([reference, query, alignments]) as outputs:
        target = None if output is None else outputs.file(output)
        path = storage.locate(alignments)
        references = {each.id: each for each in read_maps(storage.locate(reference))}
        molecules = {each.id: each for each in read_maps(storage.locate(query))}
        best = xmap.best_alignments(path, references, molecules)
        # A contig's variants would outweigh its few errors.
        aligned = [piece for each in best for piece in (each.between_variants() if each.molecule.is_contig else [each])]
        fragments = sum(len(each.sites) - 1 for each in aligned)
        if fragments < MIN_FRAGMENTS:
            found = counted(fragments, "aligned fragment is", "aligned fragments are")
            raise file_error(path, f"{found} too few; a fit needs at least {MIN_FRAGMENTS}")
        values = fit_model(aligned, options.family)
        write_texts([(target, [json.dumps(values, indent=2), "\n"])])
    log.info(f"Fitted {counted(fragments, 'fragment')} of {counted(len(best), 'molecule')}")
    return values
