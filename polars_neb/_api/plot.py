"""A model's picture: estimate against raw value, its covariates' effects, or units over time."""

import math
from typing import Any

import numpy as np
import polars as pl

from polars_neb._api.summaries import REACH, estimates_at, points, regressions, title
from polars_neb._core.arrays import Floats
from polars_neb._core.calendar import DAY
from polars_neb._input.kinds import restored_times
from polars_neb._input.reader import describe_group
from polars_neb._pipeline.unit_states import forecast
from polars_neb._posterior.units import TRAIL_FIGURES
from polars_neb._stages.covariates.regression import Regression
from polars_neb._storage.contents import Contents

try:
    from matplotlib import pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
except ImportError as error:
    raise ImportError(
        'plot needs Matplotlib: pip install ".[plot]" in a clone of polars-neb'
    ) from error

_MOST_CURVES = 300
_MOST_POINTS = 2000
_MOST_LEVELS = 15
_LONGEST_NAME = 16
_COLOUR, _FORECAST_COLOUR = "#1f5fa8", "#d9730d"
# A forecast is drawn for this share of the history that is shown.
_FORECAST_SHARE = 0.2


def draw(model: Contents, max_groups: int) -> Figure:
    if model.units is not None and "trail" in model.units.columns and model.units.height:
        drawn = model.units.drop_nulls("trail").sort("events", descending=True, maintain_order=True)
        return _draw_units(model, drawn.head(max_groups))
    cells = model.fitted.priors.cells
    units = cells.sum(cells.units)
    largest_first = np.argsort(-units, kind="stable")[: np.count_nonzero(units)]
    if fitted := {group: each for group, each in regressions(model).items() if each.axes}:
        largest = sorted(fitted, key=lambda group: -units[group])[:max_groups]
        return _draw_effects(model, {group: fitted[group] for group in sorted(largest)})
    overview = len(largest_first) > max_groups
    shown = np.sort(largest_first[:max_groups])
    figure, axes = _grid(max(len(shown) + overview, 1))
    if overview:
        _overview(axes[0], model, largest_first.tolist())
    if not len(shown):
        axes[0].set_title("no data")
    for panel, group in zip(axes[overview:], shown.tolist(), strict=False):
        _one_group(panel, model, group)
    figure.supxlabel(f"raw {_rate_name(model)}")
    figure.supylabel("estimate")
    figure.suptitle("dashed: no shrinking     grey: where the units are", fontsize=9)
    return figure


def _grid(panels: int) -> tuple[Figure, list[Axes]]:
    columns = math.ceil(math.sqrt(panels))
    rows = math.ceil(panels / columns)
    figure = plt.figure(figsize=(max(3.3 * columns, 5), 2.6 * rows + 0.8), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(panels)]
    return figure, axes


def _draw_units(model: Contents, units: pl.DataFrame) -> Figure:
    figure, axes = _grid(units.height)
    for index, (panel, unit) in enumerate(zip(axes, units.iter_rows(named=True), strict=True)):
        time, count, size, rate, lower, upper = np.reshape(unit["trail"], (-1, TRAIL_FIGURES)).T
        along = _on_an_axis(model, time)
        raw = model.options.spec.family.raw(count[size > 0], size[size > 0])
        panel.plot(np.array(along)[size > 0], raw, ".", color="0.45", ms=4)
        panel.plot(along, rate, color=_COLOUR, lw=1.4)
        panel.fill_between(along, lower, upper, color=_COLOUR, alpha=0.2, lw=0)
        steps = max(math.ceil(len(time) * _FORECAST_SHARE), 2)
        time, rate, lower, upper = forecast(model.fitted, model.reader, units[index], steps)
        ahead = _on_an_axis(model, time)
        panel.plot(ahead, rate, color=_FORECAST_COLOUR, lw=1.4)
        panel.fill_between(ahead, lower, upper, color=_FORECAST_COLOUR, alpha=0.2, lw=0)
        own = describe_group(model.options.unit_names, model.labels, unit)
        panel.set_title(_text(f"{_group_name(model, unit['group'])} {own}".strip()), fontsize=9)
        panel.tick_params(labelsize=8)
        panel.tick_params(
            axis="x", labelrotation=45 * model.reader.kinds["clock"].startswith("date")
        )
    figure.supxlabel(_text(model.labels["clock"]))
    figure.supylabel(_rate_name(model))
    figure.suptitle(
        "dots: counts     blue: the rate as known then     orange: its forecast     bands: 90%",
        fontsize=9,
    )
    return figure


def _on_an_axis(model: Contents, times: Floats) -> list[Any]:
    """Dates as dates, and durations in days."""
    kind = model.reader.kinds["clock"]
    every = model.options.every
    if kind == "duration":
        return list(times / DAY)
    return restored_times(
        pl.Series(times), "date" if every and every.on_local_clock and kind != "number" else kind
    ).to_list()


def _draw_effects(model: Contents, fitted: dict[int, Regression]) -> Figure:
    named = {title(model, axis): axis.covariate for each in fitted.values() for axis in each.axes}
    figure, axes = _grid(len(named))
    panels = dict(zip(sorted(named, key=lambda name: named[name]), axes, strict=True))
    levels: dict[str, dict[str, int]] = {}  # by panel: each level's place on its axis
    for number, regression in enumerate(fitted.values()):
        style: dict[str, Any] = {"color": f"C{number}"}
        for axis, effect, error in zip(
            regression.axes, regression.effects, regression.variances, strict=True
        ):
            panel = panels[title(model, axis)]
            values = points(model, axis)
            null = effect[-1] * (error[-1] > 0)
            effect = effect[: len(values)]
            reach = REACH * np.sqrt(error[: len(values)])
            if values.dtype == pl.String:
                some = np.sort(np.argsort(-np.abs(effect))[:_MOST_LEVELS])
                known = levels.setdefault(title(model, axis), {})
                places = [known.setdefault(str(name), len(known)) for name in values.gather(some)]
                panel.set_xticks(range(len(known)), map(_text, _shortened(list(known))))
                panel.plot(places, effect[some], "o", **style)
                panel.vlines(
                    places,
                    (effect - reach)[some],
                    (effect + reach)[some],
                    color=style["color"],
                    alpha=0.4,
                )
            else:
                hours = values.cast(pl.Int64) / 36e11 if values.dtype == pl.Time else None
                along = (
                    axis.knots.tolist()
                    if values.dtype == pl.Duration
                    else (values if hours is None else hours).to_list()
                )
                panel.plot(along, effect, **style)
                panel.fill_between(
                    along, effect - reach, effect + reach, color=style["color"], alpha=0.2, lw=0
                )
                if null:
                    panel.axhline(null, ls=":", color=style["color"])
            panel.tick_params(axis="x", labelrotation=45 * (values.dtype != pl.Float64))
    for name, panel in panels.items():
        panel.axhline(0, color="0.7", lw=0.8, zorder=0)
        panel.set_title(_text(name), fontsize=9)
        panel.tick_params(labelsize=8)
    low = min(panel.get_ylim()[0] for panel in axes)
    high = max(panel.get_ylim()[1] for panel in axes)
    for panel in axes:  # one scale, so that a negligible effect looks it
        panel.set_ylim(low, high)
    if len(fitted) > 1:
        # Names are set afterwards, since Matplotlib hides one that starts with an underscore.
        lines = [Line2D([], [], color=f"C{number}") for number in range(len(fitted))]
        legend = axes[0].legend(lines, [""] * len(fitted), fontsize=7)
        for text, group in zip(legend.get_texts(), fitted, strict=True):
            text.set_text(_text(_group_name(model, group)))
    scale = "odds" if model.options.spec.family.sizing.caps_count else "rate"
    figure.supylabel(f"effect on the log {scale}")
    figure.suptitle("bands: 90% intervals     dotted: where the covariate is null", fontsize=9)
    return figure


def _shortened(names: list[str]) -> list[str]:
    """Long names lose their middles, unless two of them would then look the same."""
    half = _LONGEST_NAME // 2
    short = [x if len(x) <= _LONGEST_NAME else f"{x[:half]}…{x[-half:]}" for x in names]
    return [x if short.count(x) == 1 else name for x, name in zip(short, names, strict=True)]


def _group_name(model: Contents, group: int) -> str:
    if group < 0 or not model.options.by:
        return ""
    return model.reader.describe_group(model.keys.row(group, named=True))


def _rate_name(model: Contents) -> str:
    labels = model.labels
    return _text(labels["y"] + (f" per {labels['s']}" if "s" in labels else ""))


def _text(label: str) -> str:
    """Matplotlib reads what is between two dollar signs as mathematics."""
    return label.replace("$", r"\$")


def _curve(model: Contents, group: int) -> tuple[Floats, Floats, Floats]:
    """A group's raw values, estimates and units."""
    cells = model.fitted.priors.cells
    own = slice(*cells.offsets[group : group + 2])
    raw = model.options.spec.family.raw(cells.count[own], cells.size[own])
    if not (np.diff(raw) > 0).all() and not model.options.spec.family.sizing.may_be_column:
        raw = cells.count[own]  # some series, like the geometric, have one raw value for all counts
    return (
        raw,
        estimates_at(model, cells.group[own], cells.count[own], cells.size[own]),
        cells.units[own],
    )


def _trace(panel: Axes, model: Contents, group: int, most: int, alpha: float) -> float:
    """Draw a group as a line, or as dots if its sizes differ. Returns its largest raw value."""
    raw, estimate, _ = _curve(model, group)
    some = np.unique(np.linspace(0, len(raw) - 1, most).astype(int))
    equal = not np.isnan(model.fitted.priors.cells.common_size[group])
    style = ("-" if alpha < 1 else ".-") if equal else "."
    alpha *= 1.0 if equal else 0.5
    panel.plot(raw[some], estimate[some], style, color=_COLOUR, alpha=alpha, lw=1.2, ms=4)
    return float(raw.max())


def _overview(panel: Axes, model: Contents, groups: list[int]) -> None:
    some = groups[:: math.ceil(len(groups) / _MOST_CURVES)]
    top = max(_trace(panel, model, group, 40, max(len(some) ** -0.4, 0.1)) for group in some)
    _finish(panel, f"{len(some):,} of {len(groups):,} groups", top, None)


def _one_group(panel: Axes, model: Contents, group: int) -> None:
    raw, _, units = _curve(model, group)
    top = _trace(panel, model, group, _MOST_POINTS, alpha=1.0)
    # A heavy tail would squeeze most units into a corner.
    typical = float(
        np.quantile(np.repeat(raw, np.ceil(units / units.sum() * 1e4).astype(int)), 0.75)
    )
    positive = raw[raw > 0]
    knee = max(typical, positive.min()) if len(positive) else None
    knee = knee if knee and top > 30 * knee else None
    if knee:
        edges = np.concatenate([[-knee / 2], np.geomspace(knee / 2, top, 30)])
    elif len(raw) <= 60 and len(raw) > 1 and (np.diff(raw) > 0).all():
        step = np.diff(raw).min()
        edges = np.unique(np.concatenate([raw - 0.45 * step, raw + 0.45 * step]))
    else:
        edges = np.histogram_bin_edges(raw, 40)
    behind = panel.twinx()
    behind.hist(raw, edges.tolist(), weights=units, color="0.85")
    behind.set_yticks([])
    panel.set_zorder(1)
    panel.patch.set_visible(False)

    name = _group_name(model, group)
    _finish(panel, f"{name}\n{units.sum():,.0f} units".strip(), top, knee)


def _finish(panel: Axes, name: str, top: float, knee: float | None) -> None:
    panel.plot([0, top], [0, top], "--", color="0.4", lw=0.9)
    if knee:
        panel.set_xscale("symlog", linthresh=knee)
        panel.set_yscale("symlog", linthresh=knee)
        panel.set_xlim(left=-knee / 2)
        panel.set_ylim(bottom=0)
    panel.set_title(_text(name), fontsize=9)
    panel.tick_params(labelsize=8)
