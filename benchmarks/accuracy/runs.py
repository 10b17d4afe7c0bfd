"""Running each method on each input once, and remembering how it scored."""

import ast
import dataclasses
import functools
import hashlib
import importlib
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from benchmarks import peers
from benchmarks.data import cut_reads, datasets, repeat_sets

ALIGNER = "aligner"
UNIQUE = "unique only"
VARIANCE = "variance"
UNIFORM = "uniform"
DRAW = "likelihood, draw"
BEST = "likelihood, best"
PICKS = {DRAW: "draw", BEST: "best"}
OURS = (VARIANCE, UNIFORM, DRAW, BEST)

# The objectives were tuned on seeds 11 to 14, with seed 1 in view.
HELD_OUT_SEEDS = (2, 3, 4)
RNA_SETS = ("rna_se51", "rna_pe76")
REPEAT_SETS = ("te_se50", "te_pe76")
CHIP_SETS = ("chip50", "fly22")

Judge = Callable[[Path, Path], dict]  # from the input and a method's output to scores


def scale_of(name: str, seed: int) -> float:
    if seed != 1 and name in RNA_SETS:
        return 0.2
    if seed != 1 and name == "dna_se50":
        return 0.5 if seed == 3 else 0.25
    return 1


@dataclasses.dataclass(frozen=True, eq=False)
class Bench:
    """What the command line says about the data and the peers."""

    data: Path
    images: Path
    given_seeds: list[int] | None
    makes_data: bool
    repeats: Path | None
    real_folders: dict[str, Path | None]
    programs: dict[str, Path]

    @property
    def seeds(self) -> tuple[int, ...]:
        return tuple(self.given_seeds or HELD_OUT_SEEDS)

    def samples(self, name: str, seeds: tuple[int, ...] | None = None) -> dict[int, Path]:
        """The BAM of each seed of a simulated set, as far as it is there or can be made."""
        recipes = datasets.RECIPES | (repeat_sets.recipes(self.repeats) if self.repeats else {})
        found = {}
        for seed in self.seeds if seeds is None else seeds:
            scale = scale_of(name, seed)
            stem = datasets.stem_of(name, seed, scale)
            if (self.data / f"{stem}.bam").exists() or (self.makes_data and name in recipes):
                found[seed] = datasets.dataset(self.data, name, seed, scale, recipes)
            else:
                _say_missing(stem)
        return found

    def cut_sample(self, name: str) -> Path | None:
        bam = self.data / f"{name}.bam"
        if not bam.exists() and self.makes_data and self.real_folders[name]:
            cut_reads.make(self.real_folders[name], cut_reads.CUT_SETS[name], bam)
        if not bam.exists():
            _say_missing(name)
            return None
        return bam

    def peers_for(self, bam: Path, *names: str) -> list[str]:
        return peers.with_output(names, bam, self.programs)


@functools.cache
def _say_missing(stem: str) -> None:
    print(f"{stem}: left out, since its data is missing", file=sys.stderr)


def product() -> ModuleType:
    """Imported late, so that --product can choose the copy."""
    return importlib.import_module("mmr_dask")


@functools.cache
def product_digest() -> str:
    """Any change to the product's code changes this. A new comment or a new layout does not."""
    digest = hashlib.sha256()
    for package in (product(), importlib.import_module("mmr_conversion")):
        for path in sorted(Path(package.__file__).parent.rglob("*.py")):
            digest.update(ast.dump(ast.parse(path.read_bytes())).encode())
    return digest.hexdigest()[:12]


def options_of(method: str, source: Path) -> dict:
    if method == VARIANCE:
        return {"objective": "variance"}
    if method == UNIFORM:
        return {"preset": "dna"}
    return {
        "preset": "chip" if source.name.startswith(CHIP_SETS) else "rna",
        "pick": PICKS[method],
        "mapq": "posterior",
    }


def annotated(method: str) -> str:
    return f"{method}, `-a`"


def stamp(path: Path) -> str:
    return f"{path.stat().st_size}:{path.stat().st_mtime_ns}"


def outcome(source: Path, method: str, judge: Judge, annotation: Path | None = None) -> dict:
    """The judge's scores, and for our own methods the objective before and after each iteration."""
    label = method.replace(", ", "-") + (f".{annotation.stem}" if annotation else "")
    if method in OURS:
        folder = source.parent / "accuracy" / product_digest()
        options = options_of(method, source)
        key = [stamp(source), options, annotation and hashlib.sha256(annotation.read_bytes()).hexdigest()]
    else:
        folder = source.parent / "accuracy" / "others"
        out = source if method == ALIGNER else peers.output_of(method, source)
        key = [stamp(source), stamp(out)]
    record = folder / f"{source.stem}.{label}.{judge.__name__}.json"
    if record.exists() and (known := json.loads(record.read_text()))["key"] == key:
        return known
    print(f"{source.stem}: {label}", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    scores = {"key": key}
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        if method in OURS:
            out = Path(scratch) / "out.bam"
            stats = product().resolve(
                source, out, best_only=True, compression_level=0, annotation=annotation, **options
            )
            scores["objectives"] = [stats["initial_objective"], *(step["objective"] for step in stats["iterations"])]
        scores |= judge(source, out)
        (Path(scratch) / "record").write_text(json.dumps(scores))
        (Path(scratch) / "record").rename(record)
    return scores


def both_picks(source: Path, judge: Judge, annotation: Path | None = None) -> dict[str, dict]:
    """The likelihood's outcomes by label: without an annotation, and with it if there is one."""
    found = {method: outcome(source, method, judge) for method in PICKS}
    if annotation:
        found |= {annotated(method): outcome(source, method, judge, annotation) for method in PICKS}
    return found
