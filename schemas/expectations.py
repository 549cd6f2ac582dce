"""What a whole batch should look like. Each expectation bounds one figure of a profile."""

from typing import Literal, NamedTuple


class Expectation(NamedTuple):
    name: str
    severity: Literal["error", "warning"]
    figure: str
    low: float | None
    high: float | None
    # What was found, with the figure in place of the braces; and what to do if it is out of bounds.
    finding: str
    remedy: str


_ROUNDING = 1e-9
_OUR_FAULT = "This is a fault in fplife, not in the data. Please report it."

SUITE = (
    Expectation(
        "intervals", "error", "intervals", 1, None,
        "{:,.0f} intervals of use enter the life tables.",
        "Look at the accounts with `fplife check`, and check as_of, the window and the lag.",
    ),
    Expectation(
        "net rates add up", "error", "net_shortfall", None, _ROUNDING,
        "Net rates differ from their total by at most {:.1g}.", _OUR_FAULT,
    ),
    Expectation(
        "continuation never rises", "error", "continuation_rise", None, _ROUNDING,
        "Continuation rises from one month to the next by at most {:.1g}.", _OUR_FAULT,
    ),
    Expectation(
        "estimates are proportions", "error", "estimates_outside", None, 0,
        "{:,.0f} estimates or limits lie outside 0 to 1.", _OUR_FAULT,
    ),
    Expectation(
        "accounts balance", "error", "unaccounted", None, 0,
        "{:,.0f} rows or episodes are missing from the accounts.", _OUR_FAULT,
    ),
    Expectation(
        "heaped durations", "warning", "heaping", None, 2.5,
        "Stopping is {:.1f} times as likely at 12, 24 and 36 months as in the two months either side.",
        "Durations were probably rounded to whole years, which raises the rates at those horizons.",
    ),
    Expectation(
        "failures are followed by pregnancy", "warning", "failures_without_pregnancy", None, 0.1,
        "{:.0%} of failures are not followed by a pregnancy.",
        "Check that the reasons are coded as fplife reads them.",
    ),
    Expectation(
        "stale data", "warning", "days_without_data", None, 31,
        "The newest data are {:,.0f} days older than as_of.",
        "Check that the latest export has arrived.",
    ),
    Expectation(
        "volume", "warning", "rows_kept", 0.9, None,
        "There are {:.0%} as many rows as in the previous version.",
        "Check that no file has gone missing or been cut short.",
    ),
    Expectation(
        "recent volume", "warning", "recent_volume", 0.6, None,
        "The last whole month has {:.0%} as many rows as the previous version's last months.",
        "Check that its export is complete.",
    ),
    Expectation(
        "method mix", "warning", "mix_shift", None, 0.2,
        "The mix of methods has shifted by {:.0%} since the previous version.",
        "Look for a stock-out, or for a method that is now written differently.",
    ),
    Expectation(
        "past rows changed", "warning", "past_months_changed", None, 0,
        "Rows have changed in {:,.0f} of the months that the previous version covered.",
        "If that is a correction, `fplife backfill` renews the earlier versions.",
    ),
)  # fmt: skip
