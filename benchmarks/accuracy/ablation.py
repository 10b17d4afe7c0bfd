"""What each of the likelihood's constants without a source earns, on the data that they were chosen on.

    python -m benchmarks.accuracy.ablation DATA_DIR

DATA_DIR must have the sets that `benchmarks.accuracy.report` and `benchmarks.accuracy.presets` make with `--seeds 11`.
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

from benchmarks.accuracy import calibration, presets, pseudogenes, real
from benchmarks.accuracy.runs import product, scale_of
from benchmarks.data import datasets, pseudogene_set
from benchmarks.measuring import print_table

SEED = 11
CHANGES = (
    "",
    "INTRON_READS = 1e9",
    "NOVEL_INTRON = 1",
    "INTRON_SCALE = 1e9",
    "STRAY_LENGTH = 1e-3",
    "WINDOW = 64",
    "WINDOW = 256",
    "INTRON_LEVEL = 1",
    "BACKGROUND_PRIOR = 1",
    "INCOMPLETE = 1e-9",
    "GENOMIC_SHARE = 1",
    "MISFIT = (0, 0)",
    "IMAGINED_READS = 500",
    "UNLISTED = 0.0003",
    "TIED = 1.001",
    "SHARE_IN_READS = (50.0, 50.0)",
)


def runs(data: Path) -> dict[str, tuple[Path, dict]]:
    def simulated(name: str) -> Path:
        return data / f"{datasets.stem_of(name, SEED, scale_of(name, SEED))}.bam"

    copies = pseudogene_set.make(data, SEED)
    return {
        "pseudogenes": (copies, {"preset": "rna"}),
        "with `-a`": (copies, {"preset": "rna", "annotation": copies.with_suffix(".gtf")}),
        "`rna_pe76`": (simulated("rna_pe76"), {"preset": "rna"}),
        "with `best`": (simulated("rna_pe76"), {"preset": "rna", "pick": "best"}),
        "with all genes": (simulated("rna_pe76"), {"preset": "rna", "annotation": data / "genes.gtf"}),
        "long cDNA": (simulated("long_rna"), {"preset": "long"}),
        "`bwa mem -a`": (data / f"chip_se50_all.seed{SEED}.x0.3.bam", {"preset": "chip"}),
        "`te_pe76`": (simulated("te_pe76"), {"preset": "rna"}),
        "`chip50`": (simulated("chip50"), {"preset": "chip"}),
        "`fly22`": (data / "fly22.bam", {"preset": "chip"}),
    }


def scores(bam: Path, out: Path, preset: str) -> dict:
    if bam.name.startswith(("long_rna", "chip_se50_all")):
        return presets.Judge(bam, preset).score(out)._asdict()
    return (real.cut_scores if bam.stem == "fly22" else calibration.placement_scores)(bam, out)


def row_of(data: Path, change: str) -> list[str]:
    """Runs in a new process. Kernels are cached by their modules' files, so the changed module gets another."""
    from mmr_dask.abundance import constants

    with tempfile.TemporaryDirectory() as name:
        edited = Path(name) / "constants.py"
        edited.write_text(f"{Path(constants.__file__).read_text()}{change}")
        exec(change, vars(constants))
        constants.__file__ = str(edited)
        outcomes = []
        for bam, options in runs(data).values():
            out = Path(name) / "out.bam"
            product().resolve(bam, out, best_only=True, mapq="posterior", compression_level=0, threads=1, **options)
            outcomes.append(scores(bam, out, options["preset"]))
    cells = [f"{outcome['misplaced']:.3f}" for outcome in outcomes]
    worst = max(pseudogenes.worst_band(outcome) for outcome in outcomes if "calibration" in outcome)
    return [f"`{change}`" if change else "None", *cells, f"{worst:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=lambda path: Path(path).resolve(), metavar="DATA_DIR")
    data = parser.parse_args().data
    heading = ["Change", *runs(data), "Worst band"]
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        first = pool.apply(row_of, (data, CHANGES[0]))  # alone, since it leaves files that the others read
        print_table(heading, [first, *pool.starmap(row_of, [(data, change) for change in CHANGES[1:]], 1)])


if __name__ == "__main__":
    main()
