"""A synthetic survey in the layout of a DHS individual recode."""

import random

import polars as pl

_FIRST_MONTH = 1441  # January 2020
# Letter: share of starts, and monthly chances of failing and of stopping otherwise.
_METHODS = {
    "1": (0.24, 0.005, 0.035),
    "2": (0.08, 0.001, 0.010),
    "3": (0.33, 0.002, 0.040),
    "5": (0.11, 0.007, 0.045),
    "N": (0.15, 0.0004, 0.010),
    "9": (0.07, 0.014, 0.030),
    "6": (0.02, 0.0, 0.0),
}
_REASONS = {"2": 24, "4": 28, "5": 6, "7": 10, "8": 5, "6": 5, "9": 10, "3": 4, "D": 3, "W": 5}


def _calendar(rng: random.Random, months: int, rural: bool) -> tuple[str, str]:
    """States and reasons, oldest month first. She is followed for three years before the calendar opens."""
    states: list[str] = []
    reasons: dict[int, str] = {}

    def new_method(other_than: str) -> str:
        letters = [letter for letter in _METHODS if letter != other_than]
        return rng.choices(letters, [_METHODS[letter][0] for letter in letters])[0]

    state, total = "0", months + 36
    while len(states) <= total:
        if state == "P":
            states += "PPPPPPPPB" if rng.random() < 0.88 else "PPT"
            state = "0"
            continue
        states.append(state)
        chance = rng.random()
        if state == "0":
            state = "P" if chance < 0.016 else new_method("") if chance < 0.045 else "0"
            continue
        _, fails, stops = _METHODS[state]
        if chance < fails:
            reasons[len(states) - 1], state = "1", "P"
        elif chance < fails + stops * (1.2 if rural else 0.9):
            reason = reasons[len(states) - 1] = rng.choices(list(_REASONS), list(_REASONS.values()))[0]
            switches = reason == "7" or (reason in "458" and rng.random() < 0.3)
            state = new_method(state) if switches else "0"
    return "".join(states[36:total]), "".join(reasons.get(month, " ") for month in range(36, total - 1)) + " "


def synthetic_survey(women: int = 6000, seed: int = 1) -> pl.DataFrame:
    rng = random.Random(seed)
    rows = []
    for woman in range(women):
        cluster = woman // 25
        rural, region = cluster % 5 > 1, cluster // 5 % 4
        months = 66 + cluster % 4
        interview = _FIRST_MONTH + months - 1
        states, reasons = _calendar(rng, months, rural)
        rows.append(
            {
                "caseid": f"synthetic {woman + 1}",
                "v000": "ZZ8",
                "v005": 700_000 + cluster * 7919 % 600_000,
                "v007": 1900 + (interview - 1) // 12,
                "v008": interview,
                "v011": interview - rng.randrange(21 * 12, 50 * 12),
                "v017": _FIRST_MONTH,
                "v018": 81 - months,
                "v021": cluster + 1,
                "v022": region * 2 + rural + 1,
                "v024": ("North", "East", "South", "West")[region],
                "v025": 1 + rural,
                "vcal_1": states[::-1].rjust(80),
                "vcal_2": reasons[::-1].rjust(80),
            }
        )
    return pl.DataFrame(rows)
