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


# The name by which expectations know the rows as they were read.
RECORDS = "records"
_ROUNDING = 1e-9
OUR_FAULT = "This is a fault in fplife, not in the data. Please report it."

SUITE = (
    Expectation(
        "intervals", "error", "intervals", 1, None,
        "{:,.0f} intervals of use enter the life tables.",
        "Look at the accounts with `fplife check`, and check as_of, the window and the lag.",
    ),
    Expectation(
        "net rates add up", "error", "net_shortfall", None, _ROUNDING,
        "Net rates differ from their total by at most {:.1g}.", OUR_FAULT,
    ),
    Expectation(
        "continuation never rises", "error", "continuation_rise", None, _ROUNDING,
        "Continuation rises from one month to the next by at most {:.1g}.", OUR_FAULT,
    ),
    Expectation(
        "estimates are proportions", "error", "estimates_outside", None, 0,
        "{:,.0f} estimates or limits lie outside 0 to 1.", OUR_FAULT,
    ),
    Expectation(
        "accounts balance", "error", "unaccounted", None, 0,
        "{:,.0f} rows or episodes are missing from the accounts.", OUR_FAULT,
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

# The types that a study may ask for, and each in words. Those that take a query or follow a link are not here.
ON_NUMBERS = {
    "expect_column_values_to_be_between": "{columns} should be {bounds}",
    "expect_column_min_to_be_between": "the least {columns} should be {bounds}",
    "expect_column_max_to_be_between": "the greatest {columns} should be {bounds}",
    "expect_column_mean_to_be_between": "the mean of {columns} should be {bounds}",
    "expect_column_median_to_be_between": "the median of {columns} should be {bounds}",
    "expect_column_sum_to_be_between": "the sum of {columns} should be {bounds}",
    "expect_column_stdev_to_be_between": "the standard deviation of {columns} should be {bounds}",
    "expect_column_value_z_scores_to_be_less_than": "{columns} should lie near its mean",
    "expect_column_values_to_be_increasing": "{columns} should rise from row to row",
    "expect_column_values_to_be_decreasing": "{columns} should fall from row to row",
    "expect_column_pair_values_a_to_be_greater_than_b": "of {columns}, the first should be the greater",
    "expect_multicolumn_sum_to_equal": "{columns} should add up to the total given",
}
ON_TEXT = {
    "expect_column_values_to_match_regex": "{columns} should match the pattern",
    "expect_column_values_to_not_match_regex": "{columns} should not match the pattern",
    "expect_column_values_to_match_regex_list": "{columns} should match the patterns",
    "expect_column_values_to_not_match_regex_list": "{columns} should match none of the patterns",
    "expect_column_value_lengths_to_be_between": "the length of {columns} should be {bounds}",
    "expect_column_value_lengths_to_equal": "the length of {columns} should be {bounds}",
}
# These can be judged where there is no value at all.
ON_PRESENCE = {
    "expect_column_to_exist": "there should be a column {columns}",
    "expect_column_values_to_not_be_null": "{columns} should be filled in",
    "expect_column_values_to_be_null": "{columns} should be blank",
    "expect_column_proportion_of_non_null_values_to_be_between": "the share with {columns} should be {bounds}",
    "expect_column_distinct_values_to_contain_set": "{columns} should have each of the values listed",
    "expect_column_distinct_values_to_equal_set": "{columns} should have the values listed, and no other",
    "expect_column_unique_value_count_to_be_between": "the number of values of {columns} should be {bounds}",
    "expect_table_row_count_to_be_between": "the number of rows should be {bounds}",
    "expect_table_row_count_to_equal": "the number of rows should be {bounds}",
}
TYPES = ON_NUMBERS | ON_TEXT | ON_PRESENCE | {
    "expect_column_values_to_be_in_set": "{columns} should be one of the values listed",
    "expect_column_values_to_not_be_in_set": "{columns} should be none of the values listed",
    "expect_column_distinct_values_to_be_in_set": "{columns} should have only the values listed",
    "expect_column_most_common_value_to_be_in_set": "the commonest {columns} should be among those listed",
    "expect_column_values_to_be_unique": "{columns} should not be repeated",
    "expect_column_proportion_of_unique_values_to_be_between": "the distinct share of {columns} should be {bounds}",
    "expect_compound_columns_to_be_unique": "no two rows should have the same {columns}",
    "expect_select_column_values_to_be_unique_within_record": "{columns} should differ",
    "expect_column_pair_values_to_be_equal": "{columns} should be equal",
}  # fmt: skip
