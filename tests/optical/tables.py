import csv
import re


def table(path):
    """The rows of an XMAP or TSV file."""
    lines = [line.removeprefix("#h ") for line in path.read_text().splitlines() if not re.match("#[ f]", line)]
    return list(csv.DictReader(lines, delimiter="\t"))
