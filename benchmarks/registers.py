"""Simulated registers with a known truth: sound but messy ones, and the faults that real ones have.

Nothing here shares code with fplife. Days count from the register's first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl

START, GRACE = date(2023, 1, 1), 28
METHODS = ("pill", "injectable", "implant")
PILL, INJECTABLE, IMPLANT = range(3)


@dataclass(frozen=True)
class Programme:
    clients: int = 20_000
    facilities: int = 12
    days: int = 1096
    # How long it ran before its register began.
    earlier_days: int = 0
    # The intake on the last day, over that on the first.
    growth: float = 1
    movers: float = 0.05
    holidays: bool = False
    # First day, length, and the method that ran out (None for a strike). Half of those turned away give up.
    closure: tuple[int, int, int | None] | None = None
    # From this day, the hazard of stopping is multiplied by this much.
    change: tuple[int, float] | None = None
    self_injecting: float = 0
    age_errors: float = 0.2
    status: bool = False
    # For each facility: its hazard, the odds of an implant, and years added to its clients' ages.
    hazards: tuple[float, ...] = ()
    mixes: tuple[float, ...] = ()
    older: tuple[float, ...] = ()
    # The only facility that `change` touches, and the day from which new clients favour pills.
    changed_facility: int | None = None
    mix_shift: int | None = None
    even_sizes: bool = False


def _lateness(rng, n):
    """Six in ten come within days, but some come weeks late, and a few after their grace."""
    kind = rng.choice(4, n, p=[0.6, 0.1, 0.27, 0.03])
    ways = [
        rng.integers(-4, 5, n),
        rng.integers(-14, 0, n),
        np.minimum(rng.exponential(9, n), 28),
        rng.integers(29, 70, n),
    ]
    return np.choose(kind, ways).astype(int)


def simulate(programme: Programme, seed: int) -> pl.DataFrame:
    """Every visit, also those before the register began."""
    p, rng = programme, np.random.default_rng(seed)
    n = round(p.clients * (1 + p.earlier_days / p.days))
    days = np.arange(-p.earlier_days, p.days)
    intake = p.growth ** (days / p.days)
    day = np.sort(rng.choice(days, n, p=intake / intake.sum()))
    sizes = np.ones(p.facilities) if p.even_sizes else rng.lognormal(0, 0.4, p.facilities)
    home = rng.choice(p.facilities, n, p=sizes / sizes.sum())
    hazards, mixes, older = (
        np.resize(each or (default,), p.facilities)
        for each, default in ((p.hazards, 1), (p.mixes, 1), (p.older, 0))
    )
    age = rng.triangular(15, 25, 45, n) + older[home]
    born = day - age * 365.25
    frailty = rng.gamma(1.5, 1 / 1.5, n) * np.exp((28 - age) / 40) * hazards[home]
    moves_on = np.where(rng.random(n) < p.movers, day + rng.integers(30, 500, n), 10**6)
    away, injects = rng.integers(p.facilities, size=n), rng.random(n) < p.self_injecting

    def choose(who, when):
        implant = rng.random(len(who)) < 0.2 * mixes[home[who]] / (0.8 + 0.2 * mixes[home[who]])
        pills = np.where(when >= (p.mix_shift or 10**6), 0.8, 0.35)
        return np.where(implant, IMPLANT, np.where(rng.random(len(who)) < pills, PILL, INJECTABLE))

    client, rows, began = np.arange(n), [], day.copy()
    method, left = choose(client, day), np.zeros(n, int)
    while len(client):
        day, kept = _when_open(p, rng, day, method)
        client, method, day = client[kept], method[kept], day[kept]
        k, implant = len(client), method == IMPLANT
        quantity = np.select(
            [method == PILL, injects[client] & ~implant], [rng.choice([1, 3, 3, 3, 3, 3], k), 3], 1
        )
        supply = quantity * np.array([28, 91, 1826])[method] + np.maximum(left[client] - day, 0) * (
            method == PILL
        ) * (left[client] != 0)
        facility = np.where(day >= moves_on[client], away[client], home[client])
        hazard = np.array([0.05, 0.04, 0.0115])[method] / 30.4 * frailty[client]
        hazard *= np.where(implant, 1, np.where(day - began[client] < 120, 1.7, 0.55))  # Most stop early.
        wait = rng.exponential(size=k) / hazard
        if p.change:
            plain = np.minimum(wait, np.maximum(p.change[0] - day, 0))
            touched = p.changed_facility is None or facility == p.changed_facility
            wait = np.where(touched, plain + (wait - plain) / p.change[1], wait)
        stops = wait < supply
        row = {"client": client, "method": method, "facility": facility, "born": born[client]}
        rows.append(pl.DataFrame(row | {"day": day, "quantity": quantity, "supply": supply}))
        ended = day + np.where(implant, np.minimum(wait, supply).astype(int) + 1, supply)
        rows.append(
            pl.DataFrame(row | {"day": ended, "quantity": 0 * day, "supply": 0 * day}).filter(implant)
        )
        skips = ~implant & (rng.random(k) < 0.015)
        switches, returns = stops & (rng.random(k) < 0.15), stops & (rng.random(k) < 0.25)
        day = ended + _lateness(rng, k) * ~implant + supply * skips
        day += np.where(returns & ~switches, 29 + rng.exponential(200, k), 0).astype(int)
        left[client] = np.where(switches | (method != PILL), 0, ended)  # When her pills at home run out.
        method = np.where(switches, (method + rng.integers(1, 3, k)) % 3, method)
        kept = (switches | returns | (~stops & ~implant)) & (day < p.days)
        client, method, day = client[kept], method[kept], day[kept]
    return pl.concat(rows).filter(pl.col("day") < p.days).sort("client", "day", "supply")


def _when_open(p, rng, day, method):
    if p.holidays:  # The last two weeks of each year.
        shut = day % 365 >= 351
        day = np.where(shut, day - day % 365 + 365 + rng.integers(0, 10, len(day)), day)
    if not p.closure:
        return day, day < p.days
    first, length, lacking = p.closure
    shut = (day >= first) & (day < first + length) & (lacking is None or method == lacking)
    day = np.where(shut, first + length + rng.exponential(12, len(day)).astype(int), day)
    return day, (day < p.days) & ~(shut & (rng.random(len(day)) < 0.5))


def truth(visits: pl.DataFrame, programme: Programme) -> dict[str, float]:
    """Stopping within 12 months per 100, for use begun in the register's time, by a plain life table."""
    day, close = pl.col("day"), programme.days - 1 - GRACE
    hers = pl.col("client").shift(-1) == pl.col("client")
    in_time = (hers & (day.shift(-1) <= day + pl.col("supply") + GRACE)).fill_null(False)
    goes_on = in_time & (pl.col("method").shift(-1) == pl.col("method")) & (pl.col("supply").shift(-1) > 0)
    episodes = (
        visits.with_columns(
            goes_on=goes_on, end=pl.when(in_time).then(day.shift(-1)).otherwise(day + pl.col("supply"))
        )
        .filter(pl.col("supply") > 0)
        .group_by(episode=(~pl.col("goes_on")).shift(1, fill_value=True).cum_sum())
        .agg(pl.first("method"), start=day.first(), end=pl.last("end"))
        .filter(pl.col("start") >= 0)
    )
    found = {}
    for name, chosen in [
        *((name, episodes.filter(method=n)) for n, name in enumerate(METHODS)),
        ("all", episodes),
    ]:
        start, end = chosen["start"].to_numpy(), chosen["end"].to_numpy()
        stopped_in, whole_months = (end - start) // 30.4375 + 1, (close + 1 - start) // 30.4375
        at_risk = [(stopped_in >= month) & (whole_months >= month) for month in range(1, 13)]
        found[name] = 100 * (
            1 - np.prod([1 - (stopped_in[who] == month).mean() for month, who in enumerate(at_risk, 1)])
        )
    return found


def written(visits: pl.DataFrame, programme: Programme, seed: int) -> pl.DataFrame:
    """As careful clerks would write it. `client`, `day` and `supply` are for the faults to use."""
    rng = np.random.default_rng(seed + 1)
    visits = visits.with_columns(first=pl.col("client").is_first_distinct()).filter(pl.col("day") >= 0)
    errors = rng.integers(-3, 4, visits.height) * (rng.random(visits.height) < programme.age_errors)
    status = {"Client type": pl.when("first").then(pl.lit("New")).otherwise(pl.lit("Revisit"))}
    return visits.select(
        "client",
        "day",
        "supply",
        **{
            "Client No": (pl.col("client") + 1).cast(pl.String).str.zfill(6),
            "Facility": pl.format("Clinic {}", pl.col("facility") + 1),
            "Date": pl.lit(START) + pl.duration(days="day"),
            "Method": pl.lit(pl.Series(["Microgynon", "Sayana Press", "Jadelle"])).gather("method"),
            "Quantity": pl.when(pl.col("supply") > 0).then("quantity"),
            "Action": pl.when(pl.col("supply") > 0).then(pl.lit("Given")).otherwise(pl.lit("Removed")),
            "Age": ((pl.col("day") - pl.col("born")) / 365.25).floor().cast(pl.Int64) + pl.Series(errors),
        },
        **status if programme.status else {},
    ).sort("day", maintain_order=True)


def as_exported(register: pl.DataFrame) -> pl.DataFrame:
    return register.drop("client", "day", "supply")


# Each takes a register, its size, and a generator.
Fault = Callable[[pl.DataFrame, float, np.random.Generator], pl.DataFrame]
NUMBER, DAY = pl.col("Client No"), pl.col("day")


def wrong_digits(register, share, rng):
    numbers = register["Client No"].to_list()
    for row in np.flatnonzero(rng.random(len(numbers)) < share):
        text = numbers[row]
        at = rng.integers(len(text))
        numbers[row] = f"{text[:at]}{(int(text[at]) + rng.integers(1, 10)) % 10}{text[at + 1 :]}"
    return register.with_columns(pl.Series("Client No", numbers))


def _numbered_within(group):
    return pl.col("client").rank("dense").over(group).cast(pl.String).str.zfill(6)


def own_numbers(register, facilities, _rng):
    own = pl.col("Facility").str.extract(r"(\d+)").cast(pl.Int64) <= facilities
    return register.with_columns(
        pl.when(own).then(_numbered_within("Facility")).otherwise("9" + NUMBER).alias("Client No")
    )


def numbers_restart(register, years, _rng):
    """She keeps her number, but each year's new clients count from 1 again."""
    book = (DAY.min().over("client") // (365 * years)).alias("book")
    return register.with_columns(book).with_columns(_numbered_within("book").alias("Client No")).drop("book")


def renumbered(register, years, _rng):
    """Everyone gets a new number in each year's book."""
    return register.with_columns(pl.format("{}-{}", DAY // (365 * years), NUMBER).alias("Client No"))


def not_entered(register, share, rng):
    """Of the visits of June to August in the second year."""
    return register.filter(~(DAY.is_between(517, 608) & pl.Series(rng.random(register.height) < share)))


def entered_late(register, mean_days, rng):
    return register.filter(DAY + pl.Series(rng.exponential(mean_days, register.height)) <= DAY.max())


TAKEN_HOME = (pl.col("Method") == "Sayana Press") & (pl.col("Quantity") == 3)


def on_two_rows(register, _size, _rng):
    given = register.with_columns(Quantity=pl.when(TAKEN_HOME).then(1).otherwise("Quantity"))
    return pl.concat([given, register.filter(TAKEN_HOME).with_columns(Quantity=pl.lit(2, pl.Int64))])


def one_dose_and_an_appointment(register, _size, _rng):
    appointment = pl.when(pl.col("supply").is_between(1, 400)).then(
        pl.col("Date") + pl.duration(days="supply")
    )
    return register.with_columns(
        appointment.alias("Next appointment"), Quantity=pl.when(TAKEN_HOME).then(1).otherwise("Quantity")
    )


def removals_unrecorded(register, share, rng):
    return register.filter(
        ~((pl.col("Action") == "Removed") & pl.Series(rng.random(register.height) < share))
    )


def pills_as_one_cycle(register, facilities, _rng):
    there = pl.col("Facility").str.extract(r"(\d+)").cast(pl.Int64) <= facilities
    return register.with_columns(
        Quantity=pl.when(there & (pl.col("Method") == "Microgynon")).then(1).otherwise("Quantity")
    )


def days_and_months_swapped(register, _size, _rng):
    early = pl.when(pl.col("Date").dt.day() <= 12).then("Date")
    return register.with_columns(
        Date=pl.coalesce(pl.date(early.dt.year(), early.dt.day(), early.dt.month()), "Date")
    )
