import pytest
from hypothesis import given
from hypothesis import strategies as st

import fplife
from tests import reference, strategies


def is_event(figure):
    if figure["measure"] == "switching":
        return lambda interval: interval.switched
    if figure["cause"] in reference.DHS_SETS:
        return lambda interval: interval.cause in reference.DHS_SETS[figure["cause"]]
    return lambda interval: figure["cause"] in ("any", interval.cause)


@given(
    strategies.women(),
    st.integers(0, 2),
    st.sampled_from([0, 5, 12]),
    st.sampled_from(["full", "half"]),
    st.sampled_from(["full", "half"]),
    st.sampled_from(["kaplan-meier", "potter", "exact"]),
)
def test_every_rate_equals_the_plain_estimators(women, lag, window, last_month, first_month, gross):
    result = fplife.analyze(
        strategies.as_survey(women),
        lag_months=lag,
        window_months=window,
        last_month=last_month,
        first_month=first_month,
        gross=gross,
        horizons=[1, 3, 7, 24],
        method_groups={"hormonal": ["pill", "injectable"]},
    )
    intervals = [each for woman in women for each in reference.calendar_intervals(*woman, lag, window)]
    found = result.intervals.select("method", "entry_month", "exit_month", "cause", "switched").rows()
    assert found == [each[:5] for each in intervals]

    pools = {"hormonal": ("pill", "injectable")} | dict.fromkeys(
        ["all", "all_reversible"], reference.METHOD_OF.values()
    )
    assert set(result.rates["method"]) >= {each.method for each in intervals}
    for figure in result.rates.iter_rows(named=True):
        members = [
            each for each in intervals if each.method in pools.get(figure["method"], [figure["method"]])
        ]
        expected = reference.rate(
            members,
            is_event(figure),
            figure["month"],
            gross=gross if figure["measure"].startswith("gross") else None,
            half_last=last_month == "half",
            half_first=first_month == "half",
            after=12 if figure["measure"] == "gross_in_year" else 0,
        )
        if expected is not None and figure["measure"] == "continuation":
            expected = 1 - expected
        assert figure["estimate"] == pytest.approx(expected, abs=1e-7), figure
