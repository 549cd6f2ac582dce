"""Stretches in which a facility, or the whole register, has fewer rows than usual."""

from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from fplife.transforms.audit.chance import excess, limit
from fplife.transforms.audit.evidence import Evidence
from fplife.transforms.formats.visits.events import DAY
from fplife.transforms.histories.clock import century_month, first_day

_THIN, _THINNISH = 0.88, 0.95
_MONTHS_AROUND = 7
_LAST_DAYS, _RECENT_DAYS = 21, (42, 126)
_THIN_TAIL = 0.65
# After this many times the mean delay, nearly all rows have been entered.
_DELAYS = 3.5
_EDGE_DAYS = 31
_WEEKS, _FEWEST_A_WEEK = 104, 30
_PROMPT = (pl.col("next_day") <= pl.col("due") + 7).fill_null(False)


class Dip(NamedTuple):
    # None for the whole register.
    facility: str | None
    first: int
    last: int
    kind: Literal["empty", "empty, unexplained", "thin", "tail"]
    # Of its usual rows.
    share: float
    # The few facilities whose own dips may be all that the whole register's is. It is judged without them.
    besides: tuple[str, ...] = ()

    def within(self, other: "Dip") -> bool:
        slack = _EDGE_DAYS if self.kind == "thin" else 7 * (other.facility != self.facility)
        return (
            other.facility in (None, self.facility)
            and other.first - slack <= self.first
            and self.last <= other.last + slack
        )

    def amounts_to(self, other: "Dip") -> bool:
        """Whether this empty stretch is all that makes another's months thin."""
        days = min(self.last, other.last) - max(self.first, other.first) + 1
        return self.facility in (None, other.facility) and days >= 0.75 * (1 - other.share) * (
            other.last - other.first
        )

    def overlaps(self, other: "Dip") -> bool:
        return (
            other.facility in (None, self.facility) and self.first <= other.last and other.first <= self.last
        )


def _with_the_whole(daily: pl.DataFrame) -> pl.DataFrame:
    whole = daily.group_by("day").agg(pl.sum("len")).with_columns(facility=pl.lit(None, pl.Categorical))
    local = daily.drop_nulls("facility") if daily["facility"].n_unique() > 1 else daily.clear()
    return pl.concat([whole, local], how="diagonal")


def _with_culprits(dips: pl.DataFrame, facilities: int) -> pl.DataFrame:
    """Adds `besides`: for a dip of the whole register, the few facilities whose own account for it, if they do.
    `lacking` are the rows short."""
    local = dips.drop_nulls("facility")

    def culprits(first: int, last: int, lacking: float) -> list[str]:
        parts = local.filter(pl.col("first") <= last, pl.col("last") >= first)
        names = parts["facility"].unique().to_list()
        return names if 2 * len(names) <= facilities and parts["lacking"].sum() > 0.7 * lacking else []

    rows = dips["facility", "first", "last", "lacking"].rows()
    besides = [culprits(*stretch) if facility is None else [] for facility, *stretch in rows]
    return dips.with_columns(besides=pl.Series(besides, dtype=pl.List(pl.String)))


def thin_months(daily: pl.DataFrame, last_day: int) -> list[Dip]:
    monthly = (
        _with_the_whole(daily).group_by("facility", month=century_month(DAY.cast(pl.Date))).agg(pl.sum("len"))
    )
    spans = monthly.group_by("facility").agg(
        month=pl.int_range(pl.min("month") + 1, pl.max("month") + 1, dtype=pl.Int32)
    )
    first, after = (first_day(pl.col("month") + n).cast(pl.Int32) for n in (0, 1))
    days = pl.col("last") - pl.col("first") + 1
    usual = (pl.col("len") / days).rolling_median(2 * _MONTHS_AROUND + 1, min_samples=5, center=True).over(
        "facility"
    ) * days
    months = (
        spans.filter(pl.col("month").list.len() > 0)
        .explode("month")
        .join(monthly, on=["facility", "month"], how="left", nulls_equal=True)
        .sort("facility", "month")
        .with_columns(pl.col("len").fill_null(0), first=first, last=(after - 1).clip(upper_bound=last_day))
        .with_columns(usual=usual)
    )
    low = (
        (pl.col("len") < _THINNISH * pl.col("usual")) & (excess(pl.col("len"), pl.col("usual")) < -1.5)
    ).fill_null(False)
    runs = (
        months.with_columns(run=low.rle_id().over("facility"))
        .filter(low)
        .group_by("facility", "run", maintain_order=True)
        .agg(pl.min("first"), pl.max("last"), pl.sum("len", "usual"))
        .with_columns(share=pl.col("len") / pl.col("usual"), lacking=pl.col("usual") - pl.col("len"))
        .filter(pl.col("share") < _THIN, excess(pl.col("len"), pl.col("usual")) < -limit(spans.height))
    )
    runs = _with_culprits(runs, spans.height - 1)
    return [
        Dip(facility, first, last, "thin", share, tuple(besides))
        for facility, first, last, share, besides in runs[
            "facility", "first", "last", "share", "besides"
        ].rows()
    ]


def thinning_tails(evidence: Evidence) -> list[Dip]:
    """The last weeks have few rows, though as many clients as ever were due in them."""
    daily, last_day = _with_the_whole(evidence.daily), evidence.last_day
    ago, rows = last_day - DAY, pl.col("len")
    recent = (
        rows.filter(ago.is_between(*_RECENT_DAYS, closed="left")).sum()
        * _LAST_DAYS
        / (_RECENT_DAYS[1] - _RECENT_DAYS[0])
    )
    ends = daily.group_by("facility").agg(last=rows.filter(ago < _LAST_DAYS).sum(), recent=recent)
    thin = ends.filter(
        pl.col("last") < _THIN_TAIL * pl.col("recent"),
        excess(pl.col("last"), pl.col("recent")) < -limit(ends.height),
    )
    thin = _with_culprits(
        thin.with_columns(lacking=pl.col("recent") - pl.col("last"), first=0, last=0), ends.height - 1
    ).filter(pl.col("besides").list.len() == 0)
    dips: list[Dip] = []
    for facility in thin["facility"].cast(pl.String).sort():
        here = pl.col("facility").eq_missing(pl.lit(facility, pl.String))
        supplies = evidence.supplies.filter(here | (facility is None))
        counted = daily.filter(here, ago < _WEEKS * 7).select(week=ago // 7, rows=rows)
        weeks = np.bincount(counted["week"].to_numpy(), counted["rows"].to_numpy())
        # With no rows at all it is a silence, whose first day is known.
        # One that drops and then stays level is no delay, and is judged as thin months.
        levels_off = weeks[:3].sum() > 0.72 * weeks[3:6].sum()
        if weeks[:3].any() and not levels_off and not _come_as_usual(supplies, last_day):
            delay = max(_mean_delay(weeks), _mean_delay(_promptness(supplies, last_day)))
            dips.append(Dip(facility, last_day - round(_DELAYS * delay), last_day, "tail", 0))
    return dips


def _promptness(supplies: pl.DataFrame, last_day: int) -> np.ndarray:
    """For each week, back from the last, the share of those due in it who came. Growth does not move it."""
    ago = last_day - 7 - pl.col("due")
    weeks = (
        supplies.filter(ago.is_between(0, _WEEKS * 7))
        .group_by(week=ago // 7)
        .agg(prompt=_PROMPT.mean(), due=pl.len())
    )
    enough = weeks.height and weeks["due"].sum() >= _FEWEST_A_WEEK * weeks.height
    return weeks.sort("week")["prompt"].to_numpy() if enough else np.ones(1)


def _come_as_usual(supplies: pl.DataFrame, last_day: int) -> bool:
    """Where visits come in waves, or a programme takes no more clients, few rows are no sign of anything."""
    due = pl.col("due")
    lately = due.is_between(last_day - 7 - _LAST_DAYS, last_day - 7)
    seen, usual = supplies.select(
        seen=(_PROMPT & lately).sum(),
        usual=lately.sum() * _PROMPT.filter(due < last_day - _RECENT_DAYS[0]).mean(),
    ).row(0)
    return supplies.height > 0 and (not usual or seen > 0.75 * usual)


def _mean_delay(weeks: np.ndarray) -> float:
    """Whatever the spread of delays, their mean is the number of days' rows that are still to come."""
    smooth = np.convolve(weeks, np.ones(8) / 8, "valid") if len(weeks) >= 8 else weeks
    level = np.quantile(smooth[:78], 0.8)
    reached = int(np.argmax(smooth >= 0.99 * level)) + 4
    return max(7 * float((1 - weeks[:reached] / level).sum()), 7)
