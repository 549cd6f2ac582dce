"""How often the audit catches a fault, and how often it doubts a sound register. Everything is simulated.

python -m benchmarks.audit [--seeds 5] [faults | pairs | sound]
"""

import argparse
import itertools
import logging
from typing import Any, NamedTuple

import numpy as np

import fplife
from benchmarks import registers
from benchmarks.registers import INJECTABLE, Programme

TOLERANCE = 2


class Case(NamedTuple):
    question: str
    # Half its usual size, that size, and twice it.
    sizes: tuple[float, ...]
    fault: registers.Fault | None = None
    # The programme's setting that the size is, if it is one, and any others.
    setting: str | None = None
    programme: dict[str, Any] = {}  # noqa: RUF012


FAULTS = {
    "earlier users, 3 years": Case("start", (550, 1100, 2200), setting="earlier_days"),
    "earlier users, 18 months": Case(
        "start", (550, 1100, 2200), setting="earlier_days", programme={"days": 548}
    ),
    "wrong digits": Case("identity", (0.005, 0.01, 0.02, 0.04, 0.08), registers.wrong_digits),
    "facilities count from 1": Case("identity", (2, 4, 12), registers.own_numbers),
    "numbers restart": Case("identity", (2, 1, 0.5), registers.numbers_restart),
    "everyone renumbered": Case("identity", (2, 1), registers.renumbered),
    "visits not entered": Case("completeness", (0.25, 0.5, 1), registers.not_entered),
    "entered late": Case("completeness", (15, 30, 60, 120), registers.entered_late),
    "self-injection on two rows": Case("supply", (0.125, 0.25, 0.5), registers.on_two_rows, "self_injecting"),
    "self-injection as one dose": Case(
        "supply", (0.125, 0.25, 0.5), registers.one_dose_and_an_appointment, "self_injecting"
    ),
    "pills as one cycle": Case("supply", (1, 12), registers.pills_as_one_cycle),
    "days and months swapped": Case("dates", (1,), registers.days_and_months_swapped),
    "removals unrecorded": Case("removals", (0.35, 0.7, 1), registers.removals_unrecorded),
}
SOUND: dict[str, dict[str, Any]] = {
    "plain": {},
    "with a status column": {"status": True, "earlier_days": 1100},
    "many movers": {"movers": 0.25},
    "ages often wrong": {"age_errors": 0.8},
    "growing": {"growth": 4},
    "shrinking": {"growth": 0.3},
    "holidays": {"holidays": True},
    "a stock-out": {"closure": (500, 75, INJECTABLE)},
    "a strike": {"closure": (500, 75, None)},
    "stopping doubles": {"change": (600, 2)},
    "stopping halves": {"change": (600, 0.5)},
}
SIZES = (400, 2_000, 20_000, 100_000)


class Trial(NamedTuple):
    # In the method that is furthest from the truth, per 100.
    error: float
    doubts: list[str]
    remedied: float | None


def rates(result) -> dict[str, float]:
    rows = result.rates.filter(measure="net", cause="any", month=12, dimension="all").drop_nulls("estimate")
    return {method: 100 * estimate for method, estimate in rows.select("method", "estimate").rows()}


def error(result, truth: dict[str, float]) -> float:
    found = rates(result)
    return max((found.get(method, np.inf) - true for method, true in truth.items()), key=abs)


def register_with(cases: list[tuple[Case, float]], seed: int, **programme):
    for case, size in cases:
        programme |= case.programme | ({case.setting: size} if case.setting else {})
    plan = Programme(**programme)
    visits = registers.simulate(plan, seed)
    register, rng = registers.written(visits, plan, seed), np.random.default_rng(seed + 2)
    for case, size in cases:
        register = case.fault(register, size, rng) if case.fault else register
    return registers.as_exported(register), registers.truth(visits, plan)


def trial(cases: list[tuple[Case, float]], seed: int, **programme) -> Trial:
    register, truth = register_with(cases, seed, **programme)
    result = fplife.analyze(register)
    remedy = {key: value for check in result.findings if check.doubt for key, value in check.remedy.items()}
    return Trial(
        error(result, truth),
        result.doubts,
        error(fplife.analyze(register, **remedy), truth) if remedy else None,
    )


def caught(found: Trial, cases: list[tuple[Case, float]]) -> bool:
    return abs(found.error) <= TOLERANCE or any(case.question in found.doubts for case, _ in cases)


def faults(seeds: int) -> None:
    print(
        "| Fault | Size | Error | Doubts | With the remedy | Mended or doubted |\n|---|---|---|---|---|---|"
    )
    for name, case in FAULTS.items():
        for size in case.sizes:
            found = [trial([(case, size)], seed) for seed in range(seeds)]
            doubts = ", ".join(sorted({question for each in found for question in each.doubts}))
            remedied = [each.remedied for each in found if each.remedied is not None]
            print(
                f"| {name} | {size:g} | {np.mean([each.error for each in found]):+.1f} | {doubts} | "
                f"{f'{np.mean(remedied):+.1f}' if remedied else ''} | "
                f"{sum(caught(each, [(case, size)]) for each in found)} of {seeds} |",
                flush=True,
            )


def pairs(_seeds: int) -> None:
    usual = {
        name: (case, case.sizes[min(1, len(case.sizes) - 1)])
        for name, case in FAULTS.items()
        if not case.programme
    }
    tried = [
        names
        for names in itertools.combinations(usual, 2)
        if len({usual[name][0].setting or name for name in names}) == 2
    ]
    missed = []
    for seed, names in enumerate(tried):
        cases = [usual[name] for name in names]
        if not caught(found := trial(cases, seed), cases):
            missed.append(f"  {' and '.join(names)}: {found.error:+.1f}, doubts {found.doubts}")
    print(f"Pairs of faults mended or doubted: {len(tried) - len(missed)} of {len(tried)}", *missed, sep="\n")


def sound(seeds: int) -> None:
    for clients in SIZES:
        doubted, errors, moves = [], [], []
        for (n, name), seed in itertools.product(
            enumerate(SOUND), range(seeds if clients < 20_000 else max(seeds * 4_000 // clients, 1))
        ):
            register, truth = register_with([], 100 * seed + n, clients=clients, **SOUND[name])
            result = fplife.analyze(register)
            errors.append((abs(error(result, truth)), name))
            doubted += [f"  {name}: {check.detail}" for check in result.findings if check.doubt][:1]
            if not seed:
                moves.append(abs(error(fplife.analyze(register, relink=True), rates(result))))
        print(
            f"{clients:,} clients: {len(doubted)} of {len(errors)} doubted. Furthest from the truth: "
            f"{max(errors)[0]:.1f} ({max(errors)[1]}). Relinking moves a rate by at most {max(moves):.2f}.",
            *doubted,
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["faults", "pairs", "sound"])
    parser.add_argument("--seeds", type=int, default=5)
    arguments = parser.parse_args()
    logging.getLogger("fplife").setLevel(logging.ERROR)
    for part in arguments.parts:
        {"faults": faults, "pairs": pairs, "sound": sound}[part](arguments.seeds)
