"""The paper's plots, drawn from our runs."""

from collections.abc import Iterator, Mapping, Sequence
from io import BytesIO
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smartexp3d.lab.simulation.paper import plan
from smartexp3d.lab.simulation.paper.experiments import Crowds, TraceResult, Traces
from smartexp3d.lab.simulation.scenario import load_scenario
from smartexp3d.lab.simulation.stats import Interval

# Paul Tol's muted colours, which colour-blind readers can tell apart, and black for the subject.
_COLOURS = {
    "exp3": "#CC6677",
    "block-exp3": "#DDCC77",
    "hybrid-block-exp3": "#117733",
    plan.NO_RESET: "#88CCEE",
    plan.SMART: "#000000",
    "greedy": "#AA4499",
    "full-information": "#999933",
    "centralized": "#44AA99",
    "fixed-random": "#332288",
}
_WIDTH_INCHES = 11
_DISTANCE_TICKS = (0, 5, 10, 20, 50, 100, 200, 500)


class Plot(NamedTuple):
    name: str
    caption: str
    png: bytes


def draw_plots(crowds: Crowds, traces: Traces) -> Iterator[Plot]:
    for name, caption, figure in _figures(crowds, traces):
        image = BytesIO()
        figure.savefig(image, format="png", dpi=100)
        yield Plot(name, caption, image.getvalue())


def _figures(crowds: Crowds, traces: Traces) -> Iterator[tuple[str, str, Figure]]:
    settings = (crowds, plan.SETTINGS, plan.POLICIES)
    yield (
        "switches",
        "Switches by policy, with 95% intervals.",
        _policy_bars(*settings, "switches", "switches per device"),
    )
    yield "stability", "The share of runs that end in a stable state.", _stability(crowds)
    yield (
        "distance",
        "Mean distance to equilibrium over time. The scale is logarithmic above 10%.",
        _distances(crowds, [(name, name, 0) for name in plan.SETTINGS], plan.POLICIES),
    )
    yield (
        "fairness",
        "The spread of the devices' downloads. Lower is fairer.",
        _policy_bars(*settings, "spread_mb", "standard deviation, MB"),
    )
    yield (
        "dynamic",
        "Nine devices visit in slots 401 to 800 (left). Sixteen leave after slot 600 (right).",
        _distances(crowds, [(name, name, 0) for name in plan.DYNAMIC[:2]], plan.DYNAMIC_POLICIES),
    )
    groups = enumerate(load_scenario("mobility").groups, start=1)
    panels = [(f"{group.name}: {group.count} devices", "mobility", at) for at, group in groups]
    yield (
        "mobility",
        "Each group of devices, while eight move at slots 401 and 801.",
        _distances(crowds, panels, plan.DYNAMIC_POLICIES),
    )
    yield (
        "dynamic-switches",
        "Switches where devices come, go and move.",
        _policy_bars(
            crowds, plan.DYNAMIC, plan.DYNAMIC_POLICIES, "switches", "switches per device"
        ),
    )
    yield "greedy-mixes", "Among 1, 10 and 19 greedy devices of 20.", _mixes(crowds)
    yield "scalability", f"Time to stable for {plan.NO_RESET}.", _scalability(crowds)
    for name in plan.PLOTTED_TRACES:
        if result := traces.get((name, plan.SMART)):
            yield name, f"The median run of {plan.SMART} on {name}.", _choices(result)


def _grid(rows: int, columns: int, row_inches: float = 3.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(_WIDTH_INCHES, rows * row_inches + 0.4), layout="constrained")
    panels = [figure.add_subplot(rows, columns, at + 1) for at in range(rows * columns)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _legend(figure: Figure, axes: Axes) -> None:
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)


def _errors(intervals: Sequence[Interval]) -> list[list[float]]:
    return [
        [0 if low is None else value - low for value, low, _ in intervals],
        [0 if high is None else high - value for value, _, high in intervals],
    ]


def _bars(axes: Axes, by_policy: Mapping[str, Interval | None], label: str) -> None:
    known = {policy: interval for policy, interval in by_policy.items() if interval}
    values = [interval.value for interval in known.values()]
    colours = [_COLOURS[policy] for policy in known]
    errors = _errors(list(known.values()))
    bars = axes.barh(list(known), values, xerr=errors, color=colours, ecolor="grey")
    axes.bar_label(bars, fmt="%.0f", padding=3)
    axes.invert_yaxis()
    axes.margins(x=0.15)
    axes.set_xlim(left=0)
    axes.set_xlabel(label)


def _policy_bars(
    crowds: Crowds, scenarios: Sequence[str], policies: Sequence[str], measure: str, label: str
) -> Figure:
    figure, panels = _grid(1, len(scenarios), 1.2 + len(policies) / 4)
    for axes, name in zip(panels, scenarios, strict=True):
        _bars(axes, {policy: crowds[name, policy].interval(measure) for policy in policies}, label)
        axes.set_title(name)
    return figure


def _stability(crowds: Crowds) -> Figure:
    figure, panels = _grid(1, 2, 2.2)
    for axes, name in zip(panels, plan.SETTINGS, strict=True):
        results = [crowds[name, policy] for policy in plan.BLOCK_POLICIES]
        stable = [100 * (each.value("stable") or 0) for each in results]
        at_equilibrium = [100 * (each.value("stable_at_equilibrium") or 0) for each in results]
        axes.barh(plan.BLOCK_POLICIES, stable, color="#DDCC77", label="stable elsewhere")
        axes.barh(
            plan.BLOCK_POLICIES, at_equilibrium, color="#332288", label="stable at equilibrium"
        )
        axes.invert_yaxis()
        axes.set(title=name, xlabel="% of runs", xlim=(0, 100))
    _legend(figure, panels[0])
    return figure


def _curves(axes: Axes, title: str, by_policy: Mapping[str, Sequence[float]]) -> None:
    for policy, curve in by_policy.items():
        slots, layer = range(1, len(curve) + 1), 3 if policy == plan.SMART else 2
        axes.plot(slots, curve, color=_COLOURS[policy], label=policy, linewidth=1.1, zorder=layer)
    axes.set_yscale("symlog", linthresh=10, linscale=0.5)
    axes.set_yticks(_DISTANCE_TICKS, [str(tick) for tick in _DISTANCE_TICKS])
    axes.set(title=title, xlabel="slot", ylabel="distance to equilibrium, %", ylim=(-0.5, 700))
    axes.grid(axis="y", color="#eeeeee")


def _distances(
    crowds: Crowds, cases: Sequence[tuple[str, str, int]], policies: Sequence[str]
) -> Figure:
    """A panel for each title, scenario and group."""
    figure, panels = _grid(len(cases) // 2, 2)
    for axes, (title, name, group) in zip(panels, cases, strict=True):
        _curves(axes, title, {each: crowds[name, each].mean_distances(group) for each in policies})
    _legend(figure, panels[0])
    return figure


def _mixes(crowds: Crowds) -> Figure:
    figure, panels = _grid(2, len(plan.MIXES), 2.6)
    groups = {plan.SMART: 1, "greedy": 2}
    for above, below, name in zip(panels, panels[len(plan.MIXES) :], plan.MIXES, strict=False):
        results = crowds[name, plan.SMART]
        _curves(above, name, {policy: results.mean_distances(at) for policy, at in groups.items()})
        switches = {policy: results.interval("switches", at) for policy, at in groups.items()}
        _bars(below, switches, "switches per device")
    _legend(figure, panels[0])
    return figure


def _scalability(crowds: Crowds) -> Figure:
    figure, panels = _grid(1, 2)
    cases = {
        "devices, on 3 networks": plan.BY_DEVICES,
        "networks, for 20 devices": plan.BY_NETWORKS,
    }
    for axes, (label, sizes) in zip(panels, cases.items(), strict=True):
        known = {
            size: interval
            for size, name in sizes.items()
            if (interval := crowds[name, plan.NO_RESET].interval("slots_to_stable"))
        }
        medians = [interval.value for interval in known.values()]
        errors = _errors(list(known.values()))
        axes.errorbar(list(known), medians, errors, marker="o", capsize=3, color="#332288")
        axes.set(xlabel=label, ylabel="median slots to stable", xticks=list(sizes))
        axes.set_ylim(bottom=0)
    return figure


def _choices(result: TraceResult) -> Figure:
    figure, (axes,) = _grid(1, 1, 2.8)
    networks, rows = result.trace.networks, result.trace.rates_mbps
    slots = range(1, len(rows) + 1)
    for at, network in enumerate(networks):
        # Between two dollar signs, Matplotlib would read a name as a formula.
        axes.plot(slots, [row[at] for row in rows], label=network.replace("$", r"\$"))
    chosen = [
        row[networks.index(name)] for row, name in zip(rows, result.typical_choices, strict=True)
    ]
    axes.plot(slots, chosen, "k.", label="chosen")
    axes.set(xlabel="slot", ylabel="Mbit/s")
    axes.set_ylim(bottom=0)
    _legend(figure, axes)
    return figure
