"""Reading a report, and a sample to report on."""

from collections import Counter
from html.parser import HTMLParser

from support import write_bam

TAGS = {"html", "head", "meta", "title", "style", "body", "h1", "h2", "h3", "p", "nav", "a", "div", "span", "footer"}
TAGS |= {"table", "thead", "tbody", "tr", "th", "td", "figure", "figcaption", "svg", "rect", "path", "text", "circle"}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = Counter()
        self.attributes = []
        self.texts = []
        self.rows = []  # of all tables
        self._in_cell = False
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags[tag] += 1
        self.attributes += attributes
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")
            self._in_cell = True

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self._in_cell = False

    def handle_data(self, data):
        self.texts.append(data)
        if self._in_cell:
            self.rows[-1][-1] += data

    def row(self, first):
        """The other cells of the last row that starts with this one."""
        return [row[1:] for row in self.rows if row[0] == first][-1]

    def check_inert(self):
        assert set(self.tags) <= TAGS
        assert not [name for name, _ in self.attributes if name == "src" or name.startswith("on")]
        assert all(value.startswith("#") for name, value in self.attributes if name == "href")


def one_move(path, contig="one", secondary=256, primary=0):
    """Unique reads leave a gap at 2,101 to 2,120, which a read from 101 fills."""
    lines = [f"u{at} 0 {contig} {at} 9 20M * 0 0 * *" for at in (2061, 2081, 2121, 2141)]
    lines += [
        f"m {primary} {contig} 101 0 20M * 0 0 * *",
        f"m {secondary} {contig} 2101 0 20M * 0 0 * *",
        "n 4 * 0 0 * * 0 0 * *",
    ]
    return write_bam(path, lines, {contig: 2202})
