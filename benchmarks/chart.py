"""Draws docs/figures.svg: chart.py COMPARE.json... DETECTION.json OUT.svg. Needs matplotlib.

Where two results of compare.py have the same row, the later is drawn.
"""

import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

TOOLS = {
    "adidbg": ("adidbg", "#0072b2"),
    "asan": ("AddressSanitizer", "#e69f00"),
    "memcheck": ("Memcheck", "#888888"),
}


def draw_slowdowns(axes: Axes, rows: list[dict]) -> None:
    workloads = list(dict.fromkeys(row["workload"] for row in rows))
    for place, (tool, (label, colour)) in enumerate(TOOLS.items()):
        ratios = {r["workload"]: r["ratio"]["cpu"] for r in rows if r["tool"] == tool}
        positions = [workloads.index(name) + (place - 1) * 0.28 for name in ratios]
        bars = axes.bar(positions, list(ratios.values()), 0.28, label=label, color=colour)
        axes.bar_label(bars, fmt="%.1f", fontsize=8)
    axes.set_xticks(range(len(workloads)), workloads)
    axes.set_yscale("log")
    axes.set_yticks([1, 2, 5, 10, 20, 50], ["1x", "2x", "5x", "10x", "20x", "50x"])
    axes.set_title("CPU time against native (lower is better)", loc="left")
    axes.legend(ncols=len(TOOLS), frameon=False, loc="lower right", bbox_to_anchor=(1, 1))


def short(amount: int) -> str:
    if amount >= 10**6:
        return f"{amount // 10**6}M"
    return f"{amount // 1000}k" if amount >= 1000 and amount % 1000 == 0 else str(amount)


def draw_shares(axes: Axes, title: str, shares: dict[str, dict[str, float]]) -> None:
    for tool, (_, colour) in reversed(TOOLS.items()):
        amounts = [short(int(amount)) for amount in shares[tool]]
        axes.plot(amounts, [100 * share for share in shares[tool].values()], "o-", color=colour)
    what, _, scale = title.rpartition(", by ")
    axes.set_title(what, loc="left", fontsize=10)
    axes.set(xlabel=scale, ylabel="% caught", ylim=(-4, 104))


def main(compares: list[Path], detection: Path, out: Path) -> None:
    plt.rcParams.update(
        {"svg.fonttype": "none", "axes.spines.top": False, "axes.spines.right": False}
    )
    experiments = json.loads(detection.read_text())
    figure, panels = plt.subplot_mosaic(
        [["time"] * len(experiments), list(experiments)], figsize=(10, 6), layout="constrained"
    )
    rows = [row for path in compares for row in json.loads(path.read_text())["rows"]]
    draw_slowdowns(panels["time"], rows)
    for title, shares in experiments.items():
        draw_shares(panels[title], title, shares)
    figure.savefig(out)


if __name__ == "__main__":
    if len(sys.argv) < 4:
        sys.exit(__doc__)
    *compares, detection, out = map(Path, sys.argv[1:])
    main(compares, detection, out)
