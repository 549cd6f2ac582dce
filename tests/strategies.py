"""Random calendars, short enough that months often tie."""

from itertools import pairwise

from hypothesis import strategies as st

from tests.builders import survey, woman


@st.composite
def calendars(draw, months=24):
    runs = draw(st.lists(st.tuples(st.sampled_from("00112335P"), st.integers(1, 7)), min_size=1, max_size=9))
    states = "".join(letter * length for letter, length in runs).rjust(
        draw(st.integers(months - 3, months)), "0"
    )
    states = states[-months:]
    reasons = "".join(
        draw(st.sampled_from("12947 6W")) if letter in "1235" and following != letter else " "
        for letter, following in pairwise(states)
    )
    return states, reasons + " "


def women(min_size=1, max_size=14):
    """Lists of (states, reasons, weight). The first has a reason, so that the survey is seen to record them."""
    weights = st.sampled_from([0.25, 1.0, 1.0, 1.7, 3.2])
    each = st.tuples(calendars(), weights).map(lambda drawn: (*drawn[0], drawn[1]))
    return st.lists(each, min_size=min_size, max_size=max_size).map(
        lambda rest: [("0110000", "  4    ", 1.0), *rest]
    )


def as_survey(drawn, scale=1):
    return survey(*(woman(states, reasons, v005=weight * 1e6 * scale) for states, reasons, weight in drawn))
