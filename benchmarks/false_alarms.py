"""How often each test rejects at 5% when two groups do not differ, and how often the Markov warning fires.

    python benchmarks/false_alarms.py [--replicates 400] [--seed 1]

Exits with 1 if a rate is over three of its standard errors from 5%, or the warning fires in over 3% of samples.
"""

import argparse
import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import fplife

LEVEL, MOST_WARNINGS = 0.05, 0.03
WARNING = "Markov warning"
MONTHS, FIRST_MONTH = 16, 1400
STATES = ("none", "pill", "iud")
STEP = np.array([[0.80, 0.12, 0.08], [0.06, 0.92, 0.02], [0.03, 0.01, 0.96]])

# Each picks one row of `comparisons`.
TESTS: dict[str, dict[str, Any]] = {
    "difference": {"measure": "net", "statistic": "difference"},
    "ratio": {"measure": "net", "statistic": "ratio"},
    "log-rank": {"statistic": "log_rank"},
    "transition": {"origin": "pill", "destination": "none", "statistic": "difference"},
}


class Sample(NamedTuple):
    """Each month, the share `together` of a cluster's women take its random draw in place of their own. So they
    move alike, yet each still follows one Markov chain. With `whole_clusters`, a cluster is all in one arm, as
    in a community trial; otherwise the arms share clusters."""

    name: str
    clusters: int
    women_a_cluster: int
    together: float = 0.0
    whole_clusters: bool = False


SAMPLES = (
    Sample("simple", 1, 960),
    Sample("arms share clusters", 80, 12, 0.6),
    Sample("whole clusters", 80, 12, 0.6, whole_clusters=True),
)


def calendars(sample: Sample, rng: np.random.Generator) -> pl.DataFrame:
    """Everyone begins with a month of non-use, and most start a method in the next."""
    people = sample.clusters * sample.women_a_cluster
    cluster = np.arange(people) // sample.women_a_cluster
    states = np.zeros((people, MONTHS), dtype=np.int64)
    states[:, 1] = rng.choice(len(STATES), people, p=[0.1, 0.6, 0.3])
    for month in range(2, MONTHS):
        shared = rng.random(people) < sample.together
        draw = np.where(shared, rng.random(sample.clusters)[cluster], rng.random(people))
        states[:, month] = (draw[:, None] > STEP.cumsum(axis=1)[states[:, month - 1], :-1]).sum(axis=1)
    person, month = np.nonzero(np.arange(MONTHS) < rng.integers(10, 3 * MONTHS, (people, 1)))
    about = {"arm": (cluster // 2 if sample.whole_clusters else np.arange(people)) % 2}
    if sample.clusters > 1:
        weight = rng.uniform(0.5, 2, sample.clusters)[cluster] * rng.uniform(0.7, 1.3, people)
        about |= {"cluster": cluster, "stratum": cluster // 8, "weight": weight}
    return pl.DataFrame(
        {
            "subject_id": person,
            "month": FIRST_MONTH + month,
            "state": pl.Series(STATES).gather(states[person, month]),
            **{name: values[person] for name, values in about.items()},
        }
    )


def alarms(frame: pl.DataFrame) -> dict[str, bool]:
    result = fplife.analyze(
        frame,
        format="calendar",
        by=["arm"],
        horizons=[12],
        lag_months=0,
        multistate={"clock": "first_use"},
        relative_risks=True,
    )
    arms = result.comparisons.filter(pl.col("cause").fill_null("any") == "any", dimension="arm", method="all")
    p_values = {name: arms.filter(**keys)["p_value"].item() for name, keys in TESTS.items()}
    p_values["relative risk"] = result.relative_risks.filter(dimension="arm")["p_value"].item()
    warned = result.checks.filter(name="Markov assumption")["result"].item() == "failed"
    return {name: p < LEVEL for name, p in p_values.items()} | {WARNING: warned}


def rejection_rates(sample: Sample, replicates: int, seed: int) -> dict[str, float]:
    rng = np.random.default_rng([seed, SAMPLES.index(sample)])
    counts: Counter[str] = Counter()
    for _ in range(replicates):
        counts.update({name: int(rang) for name, rang in alarms(calendars(sample, rng)).items()})
    return {name: count / replicates for name, count in counts.items()}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args(argv)
    margin = 3 * (LEVEL * (1 - LEVEL) / arguments.replicates) ** 0.5
    passed = True
    for sample in SAMPLES:
        rates = rejection_rates(sample, arguments.replicates, arguments.seed)
        print(f"{sample.name}:", ", ".join(f"{name} {rate:.1%}" for name, rate in rates.items()), flush=True)
        passed &= rates.pop(WARNING) <= MOST_WARNINGS
        passed &= all(abs(rate - LEVEL) <= margin for rate in rates.values())
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
