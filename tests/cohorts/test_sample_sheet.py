import pytest

from mmr_conversion.errors import DataError
from mmr_dask.cohorts.sheet import read_sheet


@pytest.fixture
def read(tmp_path):
    (tmp_path / "runs").mkdir()
    for name in ("a.bam", "runs/b, c.bam"):
        (tmp_path / name).write_bytes(b"x")

    def read(content):
        (tmp_path / "sheet").write_bytes(content if isinstance(content, bytes) else content.encode())
        samples = read_sheet(str(tmp_path / "sheet"))
        return {name: [run.path.removeprefix(f"{tmp_path}/") for run in runs] for name, runs in samples.items()}

    return read


PLAIN = 'sample,bam\n001,a.bam\nZoë,"runs/b, c.bam"\n001,"runs/b, c.bam"\n'


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace("\n", "\r").encode("cp1252"),
        "sample\tbam\n001\ta.bam\nZoë\truns/b, c.bam\n001\truns/b, c.bam".encode("utf-16"),
        "sep=;\nBAM;Note;Sample\n./a.bam;x;001\n;;\nruns\\b, c.bam;;Zoë\nruns/../runs/b, c.bam;; 001 \n",
        "Our cohort,\n\n" + PLAIN + "# to do: the controls\nsample,bam\n",
    ],
    ids=["plain", "excel", "old mac", "unicode text", "semicolons", "title"],
)
def test_sheets_as_people_save_them(read, content):
    assert read(content) == {"001": ["a.bam", "runs/b, c.bam"], "Zoë": ["runs/b, c.bam"]}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        *((f"{name},a.bam", "leave out slashes") for name in ("../up", "/root", "a\\b", "..", "a::b")),
        ("x,gone.bam", "gone.bam: cannot read: No such file"),
        ("x,runs", "this is not a file"),
        ("x,", "the bam column is empty"),
        (",a.bam", "the sample column is empty"),
        ("null,a.bam", "read as null"),
        ("x" * 201 + ",a.bam", "too long"),
        ("GOOD,a.bam", "only in letter case"),
        ("good.bam,a.bam", "share its index"),
        ("good,./a.bam", "listed twice"),
        ("x,runs/b, c.bam", "more columns than the heading"),
        ('x,"a.bam\ny,a.bam', "close its quote"),
    ],
)
def test_a_wrong_row_is_named(read, row, cause):
    with pytest.raises(DataError, match=f"sheet: line 3: .*{cause}"):
        read(f"sample,bam\ngood,a.bam\n{row}\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [("", "empty"), ("sample,bam\n", "no samples"), ("x,a.bam\n", "needs a heading"), ("sample,bam,bam\n", "twice")],
)
def test_a_wrong_heading_is_named(read, content, cause):
    with pytest.raises(DataError, match=cause):
        read(content)


def test_a_column_of_strandedness_is_not_ignored_in_silence(tmp_path, caplog):
    (tmp_path / "a.bam").write_text("")
    (tmp_path / "sheet.csv").write_text("sample,bam,Strandedness\na,a.bam,reverse\n")
    assert list(read_sheet(str(tmp_path / "sheet.csv"))) == ["a"]
    assert "the column strandedness is not used; give --library-type" in caplog.text
