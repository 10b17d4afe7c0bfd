"""One look for every plot of the accuracy benchmark."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.accuracy.runs import ALIGNER, BEST, DRAW, UNIFORM, VARIANCE

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = {ALIGNER: "#777777", VARIANCE: "#E69F00", UNIFORM: "#009E73", DRAW: "#0072B2", BEST: "#56B4E9"}
COLOURS |= {"MMR": "#D55E00", "Allo": "#CC79A7"}


def panels(columns: int, rows: int = 1, height: float = 3, **shared: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure((9, height), layout="constrained")
    every = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for axes in every:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, every


def save(figure: Figure, folder: Path, name: str) -> None:
    """With one legend for all panels."""
    legend = {label: handle for axes in figure.axes for handle, label in zip(*axes.get_legend_handles_labels())}
    if legend:
        style = {"frameon": False, "columnspacing": 1, "handlelength": 1.4, "handletextpad": 0.4, "markerscale": 1.5}
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), **style)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"accuracy-{name}.png", dpi=100)
