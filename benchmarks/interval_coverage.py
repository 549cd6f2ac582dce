"""How often the 95% intervals cover the truth, in simple and in clustered, weighted samples.

    python benchmarks/interval_coverage.py [--replicates 2000] [--seed 1]

Exits with 1 if `greenwood` in simple samples, or `design` in clustered ones, covers outside 93% to 97%.
"""

import argparse
import sys
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

import fplife

MONTHS = 24
HORIZONS = (6, 12, 24)
TARGET = (0.93, 0.97)
REPLICATES_A_CALL = 200

# Each cause's monthly probability if it acted alone, at a moment spread evenly over the month.
FAILURE = np.full(MONTHS, 0.008)
SIDE_EFFECTS = 0.02 + 0.05 * 0.7 ** np.arange(MONTHS)
SWITCHING = 0.4  # Of those who stop for side effects.

FIGURES = (
    ("continuation", "any"),
    ("net", "failure"),
    ("net", "side_effects"),
    ("gross", "failure"),
    ("gross", "side_effects"),
    ("switching", "any"),
)
Truth = dict[tuple[str, str, int], float]


class Population(NamedTuple):
    """Each cluster is of one kind, which multiplies both risks. `shares` of the population and `sampled` of
    the clusters are of each kind, so a table that ignored the weights would be biased."""

    name: str
    variances: tuple[str, ...]
    strata: int
    women_a_cluster: int
    risks: tuple[float, ...] = (1.0,)
    shares: tuple[float, ...] = (1.0,)
    sampled: tuple[float, ...] = (1.0,)

    @property
    def clustered(self) -> bool:
        return len(self.risks) > 1


# The first variance of each is held to the target. `greenwood` in clusters shows what ignoring them costs.
POPULATIONS = (
    Population("simple", ("greenwood", "tietze"), strata=1, women_a_cluster=500),
    Population(
        "clustered",
        ("design", "brr", "greenwood", "tietze"),
        strata=60,
        women_a_cluster=12,
        risks=(0.5, 1.0, 2.0),
        shares=(0.4, 0.4, 0.2),
        sampled=(0.25, 0.4, 0.35),
    ),
)


def monthly_probabilities(risk: float) -> tuple[np.ndarray, np.ndarray]:
    """Of failing and of stopping for side effects, with the two competing."""
    failure, side_effects = risk * FAILURE, risk * SIDE_EFFECTS
    return failure * (1 - side_effects / 2), side_effects * (1 - failure / 2)


def chances_of_ending(risk: float) -> np.ndarray:
    """Causes by months: the share of starters who end then."""
    q = np.array(monthly_probabilities(risk))
    return q * np.concatenate([[1.0], np.cumprod(1 - q.sum(axis=0))[:-1]])


def truth_of(population: Population) -> Truth:
    ending = np.average([chances_of_ending(risk) for risk in population.risks], 0, population.shares)
    net = ending.cumsum(axis=1)
    continuation = 1 - net.sum(axis=0)
    q = ending / np.concatenate([[1.0], continuation[:-1]])
    alone = q
    for _ in range(50):  # Solves q_j = alone_j (1 - alone_other / 2), without fplife's closed form.
        alone = q / (1 - alone[::-1] / 2)
    gross = 1 - np.cumprod(1 - alone, axis=1)
    curves = (continuation, *net, *gross, SWITCHING * net[1])
    return {
        (*figure, month): float(curve[month - 1])
        for figure, curve in zip(FIGURES, curves, strict=True)
        for month in HORIZONS
    }


def draw(population: Population, replicates: int, rng: np.random.Generator) -> pl.DataFrame:
    """Dated episodes. Replicates share cluster numbers, which is harmless: each is a subgroup of its own."""
    clusters = 2 * population.strata
    shape = (replicates, clusters, population.women_a_cluster)
    replicate, cluster, _ = (index.ravel() for index in np.indices(shape))
    kind = rng.choice(len(population.risks), replicates * clusters, p=population.sampled).repeat(shape[2])
    women = len(kind)
    outcome = np.empty(women, dtype=int)
    for number, risk in enumerate(population.risks):
        chances = chances_of_ending(risk).T.ravel()
        outcome[kind == number] = np.searchsorted(chances.cumsum(), rng.random((kind == number).sum()))
    month, failed = outcome // 2 + 1, outcome % 2 == 0
    watched = np.minimum(rng.integers(1, 2 * MONTHS + 1, women), MONTHS)
    ended = month <= watched
    month_ends = pl.date_range(date(2020, 1, 1), date(2021, 12, 1), "1mo", eager=True).dt.month_end()
    first = pl.DataFrame(
        {
            "subject_id": np.arange(women),
            "replicate": replicate,
            "end_date": month_ends.gather(np.minimum(month, watched) - 1),
            "ended": ended,
            "failed": failed,
        }
    ).with_columns(
        method=pl.lit("pill"),
        start_date=date(2020, 1, 1),
        reason=pl.when(pl.col("ended") & pl.col("failed"))
        .then(pl.lit("failure"))
        .when("ended")
        .then(pl.lit("side_effects")),
    )
    if population.clustered:
        weight = np.divide(population.shares, population.sampled)[kind] * rng.uniform(0.5, 1.5, women)
        first = first.with_columns(cluster=cluster, stratum=cluster // 2, weight=weight)
    second = first.filter(ended & ~failed & (rng.random(women) < SWITCHING)).with_columns(
        method=pl.lit("iud"), start_date="end_date", end_date=date(2022, 1, 31), ended=False, reason=None
    )
    return pl.concat([first, second], how="vertical_relaxed").drop("failed")


def coverage(population: Population, replicates: int, rng: np.random.Generator) -> pl.DataFrame:
    keys = ["measure", "cause", "month"]
    truth = pl.DataFrame(
        [(*key, value) for key, value in truth_of(population).items()], [*keys, "truth"], orient="row"
    )
    found = []
    for done in range(0, replicates, REPLICATES_A_CALL):
        sample = draw(population, min(REPLICATES_A_CALL, replicates - done), rng)
        for variance in population.variances:
            rates = fplife.analyze(
                sample,
                as_of="2022-01-31",
                by=["replicate"],
                horizons=list(HORIZONS),
                episodes="first",
                last_month="full",
                gross="exact",
                variance=variance,
            ).rates
            found.append(
                rates.filter(dimension="replicate", method="pill").with_columns(variance=pl.lit(variance))
            )
    covered = pl.col("truth").is_between("ci_low", "ci_high").fill_null(False)
    return (
        truth.join(pl.concat(found), on=keys, maintain_order="left_right")
        .group_by(*keys, "variance", maintain_order=True)
        .agg(covered=covered.mean())
    )


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(options.seed)
    on_target = True
    for population in POPULATIONS:
        found = coverage(population, options.replicates, rng)
        on_target &= found.filter(variance=population.variances[0])["covered"].is_between(*TARGET).all()
        table = found.with_columns(pl.col("covered") * 100).pivot("variance", values="covered")
        women = 2 * population.strata * population.women_a_cluster
        print(f"{population.name}: % covered in {options.replicates:,} samples of {women:,} women")
        with pl.Config(
            tbl_rows=-1,
            tbl_formatting="ASCII_MARKDOWN",
            tbl_hide_column_data_types=True,
            tbl_hide_dataframe_shape=True,
            float_precision=1,
        ):
            print(table, end="\n\n", flush=True)
    return 0 if on_target else 1


if __name__ == "__main__":
    sys.exit(main())
