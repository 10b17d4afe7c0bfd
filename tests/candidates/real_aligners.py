"""Running the real aligners on simulated reads, with the flags of docs/recipes/aligners.md."""

import subprocess

import pysam

_STAR = "STAR --genomeDir star --readFilesIn {reads} --outStd SAM --outSAMunmapped Within KeepPairs"
_STAR += " --outFilterMultimapNmax 100 --outFilterMultimapScoreRange 3 --outSAMstrandField intronMotif"
COMMANDS = {
    "STAR": _STAR,
    "STAR-AllBestScore": _STAR + " --outSAMprimaryFlag AllBestScore",
    "HISAT2": "hisat2 -k 20 --secondary -x hisat2 {flagged_reads}",
    "Bowtie": "bowtie -S -k 20 -v 2 -X 1000 -x bowtie {bowtie_reads}",
    "Bowtie2": "bowtie2 -k 20 -x bowtie2 {flagged_reads}",
    "BWA": "bwa mem -h 20 bwa {reads}",
    "BWA-a": "bwa mem -a bwa {reads}",
    "BWA-M": "bwa mem -M -h 20 bwa {reads}",
    "minimap2": "minimap2 -a -x sr --secondary=yes -N 20 {genome} {reads}",
}
_INDEXERS = {
    "STAR": "STAR --runMode genomeGenerate --genomeDir star --genomeFastaFiles {genome} --genomeSAindexNbases 7",
    "hisat2": "hisat2-build {genome} hisat2",
    "bowtie": "bowtie-build {genome} bowtie",
    "bowtie2": "bowtie2-build {genome} bowtie2",
    "bwa": "bwa index -p bwa {genome}",
}


def program_of(aligner):
    return COMMANDS[aligner].split()[0]


def align(aligner, simulation, folder):
    """The aligner's output as a BAM. Indexes stay in `folder`, for simulations of the same genome."""
    reads, program = list(map(str, simulation.reads)), program_of(aligner)
    mates = ["-1", reads[0], "-2", reads[1]] if len(reads) == 2 else None
    words = {"{genome}": [str(simulation.genome)], "{reads}": reads}
    words |= {"{flagged_reads}": mates or ["-U", *reads], "{bowtie_reads}": mates or reads}

    def run(command):
        arguments = [word for part in command.split() for word in words.get(part, [part])]
        done = subprocess.run(arguments, cwd=folder, capture_output=True, timeout=300)
        assert done.returncode == 0, done.stderr.decode()
        return done.stdout

    indexed = folder / f"{program}.indexed"
    if program in _INDEXERS and not indexed.exists():
        run(_INDEXERS[program])
        indexed.touch()
    sam = folder / f"{aligner}.{len(reads)}.sam"
    sam.write_bytes(run(COMMANDS[aligner]))
    pysam.view("-b", "-o", str(sam.with_suffix(".bam")), str(sam), catch_stdout=False)
    return sam.with_suffix(".bam")
