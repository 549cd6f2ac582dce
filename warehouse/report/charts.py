"""Vega-Lite specifications. Users' text is only ever data in them, and nothing is told by colour alone."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from fplife.warehouse.report.blocks import Spec

INK, ACCENT, FAINT, ALARM = "#22303c", "#0b6299", "#8a97a3", "#b5480a"
# Okabe and Ito's palette, which stays distinct under colour blindness.
_PALETTE = ["#0072b2", "#d55e00", "#009e73", "#22303c", "#cc79a7", "#e69f00", "#56b4e9", "#8a97a3"]
_SHAPES = [
    "circle",
    "square",
    "triangle-up",
    "diamond",
    "cross",
    "triangle-down",
    "triangle-right",
    "triangle-left",
]
MOST_SERIES = len(_PALETTE)
_CONFIG = {
    "font": "system-ui, -apple-system, 'Segoe UI', Roboto, sans-serif",
    "view": {"stroke": None},
    "axis": {
        "labelFontSize": 12, "titleFontSize": 12, "titleFontWeight": "normal", "labelColor": INK, "titleColor": INK,
        "gridColor": "#e6eaee", "domainColor": FAINT, "tickColor": FAINT, "labelOverlap": True, "labelSeparation": 6,
    },
    "legend": {"orient": "bottom", "labelFontSize": 12, "columns": 2, "title": None, "labelLimit": 260},
}  # fmt: skip


def _data(frame: pl.DataFrame) -> Spec:
    return {
        "values": frame.with_columns(pl.col(pl.Float64).round(5), pl.col(pl.Date).cast(pl.String)).to_dicts()
    }


def _chart(frame: pl.DataFrame, height: int, *layers: Spec) -> Spec:
    return {
        "$schema": "https://vega.github.io/schema/vega-lite/v6.json",
        "width": "container",
        "height": height,
        "autosize": {"type": "fit-x", "contains": "padding"},
        "config": _CONFIG,
        "data": _data(frame),
        "layer": list(layers),
    }


def _layer(mark: str | Spec, frame: pl.DataFrame | None = None, **encoding: Any) -> Spec:
    return {"mark": mark, "encoding": encoding} | ({} if frame is None else {"data": _data(frame)})


def _number(field: str, title: str | None = None, **more: Any) -> Spec:
    return {"field": field, "type": "quantitative", "title": title} | more


def _share(field: str, title: str | None = None, **more: Any) -> Spec:
    return _number(field, title, **{"axis": {"format": ".1~%", "tickCount": 5}} | more)


def _months(last: int) -> Spec:
    step = 12 if last > 24 else 6 if last > 12 else 3 if last > 4 else 1
    axis = {"values": list(range(0, last + 1, step)), "grid": False, "format": "d"}
    return _number("month", "Months of use", scale={"domain": [0, last], "nice": False}, axis=axis)


def _dates() -> Spec:
    axis = {"format": "%b %Y", "tickCount": 5, "grid": False, "labelOverlap": True, "labelSeparation": 12}
    return {"field": "date", "type": "temporal", "title": None, "scale": {"type": "utc"}, "axis": axis}


def _tips(*fields: str) -> list[Spec]:
    return [{"field": name, "type": "nominal"} for name in fields]


def curve(own: pl.DataFrame, overall: pl.DataFrame | None, last_month: int) -> Spec:
    """Both frames have month and continuation; `own` has ci_low and ci_high too."""
    x, y = _months(last_month), _share("continuation", "Still using", scale={"domain": [0, 1]})
    tips = [_number("month", "Month"), _number("continuation", "Still using", format=".1%")]
    return _chart(
        own,
        170,
        _layer(
            {"type": "area", "color": ACCENT, "opacity": 0.18},
            x=x,
            y=y | {"field": "ci_low"},
            y2={"field": "ci_high"},
        ),
        *(
            []
            if overall is None
            else [_layer({"type": "line", "color": FAINT, "strokeDash": [4, 3]}, overall, x=x, y=y)]
        ),
        _layer({"type": "line", "color": ACCENT, "strokeWidth": 2.5}, x=x, y=y),
        _layer({"type": "point", "opacity": 0}, x=x, y=y, tooltip=tips),
    )


def lines(frame: pl.DataFrame, title: str, *, shares: bool = True) -> Spec:
    """`frame` has series, value, and month or date. Each series has a shape of its own beside its colour."""
    names = frame["series"].unique(maintain_order=True).to_list()
    along = "month" if "month" in frame else "date"
    x = _months(frame.select(pl.max("month")).item()) if along == "month" else _dates()
    y = (
        _share("value", title)
        if shares
        else _number("value", title, axis={"tickCount": 5, "tickMinStep": 1, "format": ",d"})
    )
    # Two columns of long names would not fit a phone.
    series = {
        "field": "series",
        "type": "nominal",
        "legend": {"columns": 1 if max(map(len, names)) > 16 else 2},
    }
    colour = series | {"scale": {"domain": names, "range": _PALETTE}}
    # Markers are spaced out, and staggered so that lines that run together still show theirs.
    spacing = max(1, frame[along].n_unique() // 8)
    marked = frame.filter((pl.int_range(pl.len()).over("series") + pl.col("series").rle_id()) % spacing == 0)
    tips = [*_tips("series", along), _number("value", title, format=".1%" if shares else ",d")]
    chart = _chart(
        frame,
        260,
        _layer({"type": "line", "strokeWidth": 2}, x=x, y=y, color=colour | {"legend": None}),
        _layer(
            {"type": "point", "filled": True, "size": 70, "opacity": 1},
            marked,
            x=x,
            y=y,
            color=colour,
            shape=series | {"scale": {"domain": names, "range": _SHAPES}},
            tooltip=tips,
        ),
    )
    return chart | {"resolve": {"scale": {"color": "independent", "shape": "independent"}}}


def forest(
    frame: pl.DataFrame,
    title: str,
    overall: float | None,
    *,
    ratios: bool = False,
    reach: pl.DataFrame | None = None,
) -> Spec:
    """`frame` has name, estimate, ci_low, ci_high and flag. A hollow point is an unreliable one. Charts with
    the same rows as `reach` have the same axis."""
    end = (
        {}
        if reach is None
        else {"domainMax": reach.select(pl.max_horizontal("estimate", "ci_high").max()).item()}
    )
    x = (
        _number("estimate", title, scale={"type": "log", "nice": False, "padding": 12}, axis={"tickCount": 5})
        if ratios
        else _share("estimate", title, scale={"zero": True, "nice": True} | end)
    )
    y = {
        "field": "name",
        "type": "nominal",
        "sort": None,
        "title": None,
        "axis": {
            "labelLimit": 130,
            "minExtent": 0 if reach is None else 90,
            "ticks": False,
            "domain": False,
            "labelPadding": 8,
        },
    }
    fill = {
        "condition": {"test": {"field": "flag", "equal": "unreliable"}, "value": "white"},
        "value": ACCENT,
    }
    tips = [*_tips("name"), _number("estimate", title, format=".2f" if ratios else ".1%")]
    reference = pl.DataFrame({"estimate": [overall]})
    return _chart(
        frame.select("name", "estimate", "ci_low", "ci_high", "flag"),
        26 * frame.height + 8,
        *(
            []
            if overall is None
            else [_layer({"type": "rule", "color": FAINT, "strokeDash": [4, 3]}, reference, x=x)]
        ),
        _layer(
            {"type": "rule", "color": ACCENT, "strokeWidth": 2},
            x=x | {"field": "ci_low"},
            x2={"field": "ci_high"},
            y=y,
        ),
        _layer(
            {"type": "point", "stroke": ACCENT, "size": 80, "opacity": 1}, x=x, y=y, fill=fill, tooltip=tips
        ),
    )


def funnel(points: pl.DataFrame, bounds: pl.DataFrame, verdicts: Sequence[str]) -> Spec:
    """`points` has name, expected, ratio and verdict, one of the four `verdicts`: above, within, below, none.
    `bounds` has expected, ratio, line and level."""
    x = _number(
        "expected",
        "Expected stops",
        scale={"zero": True, "nice": False},
        axis={"grid": False, "tickCount": 5},
    )
    y = _number("ratio", "Stops ÷ expected stops", scale={"zero": False}, axis={"tickCount": 6})
    verdict = {"field": "verdict", "type": "nominal", "legend": {"columns": 1}}
    dashes = {"field": "level", "type": "nominal", "scale": {"range": [[2, 3], [7, 3]]}, "legend": None}
    # More names than this would lie on one another.
    clear = pl.col("verdict").is_in([verdicts[0], verdicts[2]])
    named = points.filter(clear, clear.sum() <= 4)
    on_right = pl.col("expected") > points.select(pl.max("expected")).item() / 2
    return _chart(
        points.select("name", "expected", "ratio", "verdict"),
        300,
        _layer({"type": "rule", "color": INK}, pl.DataFrame({"ratio": [1.0]}), y=y),
        _layer(
            {"type": "line", "color": FAINT, "strokeWidth": 1.5},
            bounds,
            x=x,
            y=y,
            detail={"field": "line"},
            strokeDash=dashes,
        ),
        _layer(
            {"type": "point", "filled": True, "size": 80 if points.height < 60 else 36, "opacity": 0.85},
            x=x,
            y=y,
            color=verdict | {"scale": {"domain": list(verdicts), "range": [ALARM, FAINT, ACCENT, INK]}},
            shape=verdict
            | {
                "scale": {
                    "domain": list(verdicts),
                    "range": ["triangle-up", "circle", "triangle-down", "cross"],
                }
            },
            tooltip=[*_tips("name"), _number("ratio", "Ratio", format=".2f")],
        ),
        *(
            _layer(
                {"type": "text", "align": align, "dx": dx, "fontSize": 12, "color": INK, "limit": 130},
                named.filter(side).select("name", "expected", "ratio"),
                x=x,
                y=y,
                text={"field": "name"},
            )
            for side, align, dx in ((on_right, "right", -9), (~on_right, "left", 9))
            if named.filter(side).height
        ),
    )


def quarterly(frame: pl.DataFrame, height: int = 240) -> Spec:
    """`frame` has date, series (of two at most), estimate, ci_low and ci_high. Only the top level has data."""
    x, y = _dates(), _share("estimate", "Stopped", scale={"zero": True})
    x |= {
        "title": "Quarter of starting",
        "scale": {"type": "utc", "padding": 14},
        "axis": x["axis"] | {"format": "%Y Q%q", "tickCount": {"interval": "month", "step": 3}},
    }
    series = {"field": "series", "type": "nominal"}
    colour = series | {"scale": {"range": [ACCENT, INK]}}
    chart = _chart(
        frame,
        height,
        _layer(
            {"type": "rule", "strokeWidth": 2, "opacity": 0.45},
            x=x,
            y=y | {"field": "ci_low"},
            y2={"field": "ci_high"},
            color=colour | {"legend": None},
        ),
        _layer({"type": "line", "strokeWidth": 1.5}, x=x, y=y, color=colour | {"legend": None}),
        _layer(
            {"type": "point", "filled": True, "size": 60, "opacity": 1},
            x=x,
            y=y,
            color=colour,
            shape=series | {"scale": {"range": _SHAPES[:2]}},
            tooltip=[*_tips("series"), _number("estimate", "Stopped", format=".1%")],
        ),
    )
    return chart | {"resolve": {"scale": {"color": "independent", "shape": "independent"}}}


def triangle(frame: pl.DataFrame) -> Spec:
    """`frame` has started (a label, in order), month and estimate."""
    months = [month for month in (1, 3, 6, 9, 12, 18, 24, 30, 36) if month in frame["month"]]
    shade = _number(
        "estimate",
        "Still using",
        scale={"scheme": "viridis", "reverse": True},
        legend={"format": ".0%", "title": "Still using", "gradientLength": 180},
    )
    return _chart(
        frame,
        max(90, 10 * frame["started"].n_unique()),
        _layer(
            {"type": "rect", "stroke": "white", "strokeWidth": 0.5},
            x={
                "field": "month",
                "type": "ordinal",
                "title": "Months of use",
                "axis": {"values": months, "labelAngle": 0, "orient": "top"},
            },
            y={"field": "started", "type": "ordinal", "title": None, "sort": None},
            color=shade,
            tooltip=[*_tips("started", "month"), _number("estimate", "Still using", format=".1%")],
        ),
    )


def _stacked(totals: Mapping[str, float]) -> tuple[dict[str, float], float]:
    """Where each bar starts, with room between them for a small one's label, and where the last one ends."""
    starts, position = {}, 0.0
    for name, total in totals.items():
        starts[name], position = position, position + total + 0.06
    return starts, position - 0.06


def flows(frame: pl.DataFrame) -> Spec:
    """`frame` has source, target and size. Bands run from labelled bars on the left to those on the right."""
    frame = frame.with_columns(pl.col("size") / pl.sum("size"))
    totals = [
        dict(frame.group_by(side, maintain_order=True).agg(pl.sum("size")).rows())
        for side in ("source", "target")
    ]
    totals = [{name: total for name, total in side.items() if total} for side in totals]
    (left, left_end), (right, right_end) = map(_stacked, totals)
    bars = pl.DataFrame(
        [
            {
                "x": x,
                "top": tops[name],
                "bottom": tops[name] + total,
                "middle": tops[name] + total / 2,
                "label": f"{name} {total:.0%}" if total >= 0.005 else f"{name} <1%",
            }
            for x, tops, side in ((0, left, totals[0]), (1, right, totals[1]))
            for name, total in side.items()
        ]
    )
    bands = []
    for band, (source, target, size) in enumerate(
        frame.filter(pl.col("size") > 0).select("source", "target", "size").rows()
    ):
        tip = f"{source} to {target.lower()}: {size / totals[0][source]:.0%}"
        for x, top in ((0, left[source]), (0.15, left[source]), (0.85, right[target]), (1, right[target])):
            bands.append(
                {"band": band, "source": source, "x": x, "top": top, "bottom": top + size, "flow": tip}
            )
        left[source] += size
        right[target] += size
    across = _number("x", axis=None, scale={"domain": [0, 1]})
    y = _number(
        "top", axis=None, scale={"domain": [0, max(left_end, right_end)], "reverse": True, "nice": False}
    )
    colour = {
        "field": "source",
        "type": "nominal",
        "legend": None,
        "scale": {"domain": list(left), "range": _PALETTE},
    }

    def labels(side: int, **style: Any) -> Spec:
        mark = {
            "type": "text",
            "align": "right" if side else "left",
            "dx": -10 if side else 10,
            "fontSize": 12,
            "fontWeight": 600,
        }
        return _layer(
            mark | style, bars.filter(x=side), x=across, y=y | {"field": "middle"}, text={"field": "label"}
        )

    return _chart(
        pl.DataFrame(bands),
        380,
        _layer(
            {
                "type": "area",
                "interpolate": "monotone",
                "opacity": 0.35,
                "stroke": "white",
                "strokeWidth": 0.6,
            },
            x=across,
            y=y,
            y2={"field": "bottom"},
            detail={"field": "band"},
            color=colour,
            tooltip=_tips("flow"),
        ),
        _layer({"type": "rule", "strokeWidth": 8, "color": INK}, bars, x=across, y=y, y2={"field": "bottom"}),
        *(labels(side, color=INK) for side in (0, 1)),
    )
