"""A report as a picture: a bar for each median, and a dot for each run."""

from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from smartexp3d.lab.bench.report import NEVER, Report, format_value
from smartexp3d.lab.bench.trials import DEFAULT

_OURS, _OTHERS = "#0072b2", "#b8bec4"


def save_plot(report: Report, title: str, path: Path) -> None:
    panels = report.panels()
    heights = [len(rows) + 2 for rows in panels.values()]
    figure = Figure(figsize=(9, 0.6 + 0.24 * sum(heights)), layout="constrained")
    figure.suptitle(title)
    grid = figure.add_gridspec(len(panels), height_ratios=heights)
    for place, (measure, rows) in enumerate(panels.items()):
        axes = figure.add_subplot(grid[place])
        for line, (row, values) in enumerate(rows.items()):
            middle, finite = median(values), [value for value in values if value != NEVER]
            color = _OURS if row.endswith(DEFAULT) else _OTHERS
            axes.barh(line, 0 if middle == NEVER else middle, color=color)
            axes.plot(finite, [line] * len(finite), ".", color="black", markersize=3)
            axes.text(max([0, *finite]), line, f"  {format_value(middle)}", va="center", size=8)
        axes.set_yticks(range(len(rows)), list(rows), size=8, parse_math=False)
        axes.set_ylim(len(rows) - 0.4, -0.6)
        axes.margins(x=0.1)
        axes.set_title(measure, loc="left", size=10)
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)
