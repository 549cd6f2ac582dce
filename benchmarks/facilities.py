"""How often facilities are named rightly and wrongly, and how soon `drift` sees a rise. Everything is simulated.

python -m benchmarks.facilities [--seeds 20] [named | drift | intervals]
"""

import argparse
import logging
from datetime import timedelta
from itertools import pairwise

import numpy as np

import fplife
from benchmarks import registers
from benchmarks.registers import START, Programme

DRIFT = [{"drift": 2, "by": "facility"}]
# Twelve facilities, each with about 70 starts a month, counting those who start again.
BUSY = {"clients": 25_000, "even_sizes": True}
CHANGE_DAY = 731


def register(seed: int, **programme):
    plan = Programme(**programme)
    return registers.as_exported(registers.written(registers.simulate(plan, seed), plan, seed))


def named(seed: int, facilities: int, clients: int, **programme) -> dict[str, str]:
    """Among facilities whose methods and ages differ."""
    rng = np.random.default_rng(seed)
    mixes, older = tuple(rng.lognormal(0, 0.8, facilities)), tuple(rng.uniform(-2, 6, facilities))
    visits = register(seed, clients=clients, facilities=facilities, mixes=mixes, older=older, **programme)
    verdicts = fplife.analyze(visits).facilities.filter(method="all").drop_nulls("verdict")
    return dict(verdicts.select("category", "verdict").rows())


def drifting(visits, month: int) -> set[str]:
    """At the end of that month after the change."""
    as_of = START + timedelta(days=CHANGE_DAY - 1 + round(30.4375 * month))
    return set(fplife.analyze(visits, as_of=as_of, alerts=DRIFT).alerts["category"])


def false_alerts_a_year(visits) -> int:
    """An alert that goes on from one month to the next is one alert. One that is already firing counts too."""
    runs = [set(), *(drifting(visits, month) for month in range(1, 13))]
    return sum(len(now - before) for before, now in pairwise(runs))


def own_interval_covers(seed: int, true_rate: float) -> float:
    visits = register(seed, clients=4_000, facilities=4, even_sizes=True)
    rates = fplife.analyze(visits, by="facility", columns={"cluster": "Facility"}).rates
    own = rates.filter(method="all", measure="net", cause="any", month=12, dimension="facility")
    return float(((own["ci_low"] <= true_rate) & (own["ci_high"] >= true_rate)).mean())


def naming(seeds: range) -> None:
    for facilities, clients in ((30, 20_000), (200, 40_000), (2_000, 100_000)):
        runs = sum(bool(named(seed, facilities, clients)) for seed in seeds)
        print(f"{facilities:,} equal facilities: {runs} runs of {len(seeds)} name any", flush=True)
    poor = {"hazards": (1.5, *[1] * 29), "even_sizes": True}
    found = sum(named(seed, 30, 30_000, **poor).get("Clinic 1") == "above" for seed in seeds)
    print(f"One at 1.5 times the hazard: found in {found} of {len(seeds)}", flush=True)


def drift(seeds: range) -> None:
    doubled = (register(seed, **BUSY, change=(CHANGE_DAY, 2), changed_facility=0) for seed in seeds)
    seen = sum(any("Clinic 1" in drifting(visits, month) for month in (6, 5, 4)) for visits in doubled)
    print(f"A doubling at one facility: seen by the sixth month in {seen} of {len(seeds)}", flush=True)
    steady = {"mix_shift": CHANGE_DAY, "hazards": (2, *[1] * 11)}
    false = np.mean([false_alerts_a_year(register(seed, **BUSY, **steady)) for seed in seeds])
    print(f"False alerts a year, with a shift of methods and a facility that was always poor: {false:.2f}")


def intervals(seeds: range) -> None:
    plan = Programme(300_000)
    true_rate = registers.truth(registers.simulate(plan, 0), plan)["all"] / 100
    covered = np.mean([own_interval_covers(seed, true_rate) for seed in seeds])
    print(f"A facility's own interval, clustered by facility, covers {covered:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"named": naming, "drift": drift, "intervals": intervals}
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int, default=20)
    logging.getLogger("fplife").setLevel(logging.ERROR)
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](range(arguments.seeds))
