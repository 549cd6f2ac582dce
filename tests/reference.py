"""A plain estimator that shares no code with fplife: loops over months, in the order of the definitions."""

from collections import namedtuple
from math import sqrt

Interval = namedtuple(
    "Interval", "method entry exit cause switched weight cluster", defaults=[False, 1.0, None]
)

METHOD_OF = {"1": "pill", "2": "iud", "3": "injectable", "5": "condom"}
DHS_CAUSE_OF = {
    "1": "failure",
    "2": "wanted_pregnancy",
    "9": "other_fertility",
    "4": "side_effects",
    "7": "more_effective",
    "6": "other_method_related",
}
DHS_SETS = {
    "not_in_need": ("wanted_pregnancy", "other_fertility"),
    "in_need": ("side_effects", "more_effective", "other_method_related", "other"),
}


def calendar_intervals(states, reasons, weight, lag=2, window=60):
    """DHS's rules, for one calendar written oldest month first that ends with the interview."""
    close = len(states) - 2 - lag
    opens = close - window + 1 if window else 0
    for first in range(1, close + 1):
        letter = states[first]
        if letter not in METHOD_OF or states[first - 1] == letter:
            continue
        last = first
        while last + 1 < len(states) and states[last + 1] == letter:
            last += 1
        if last < opens:
            continue
        after = states[last + 1 : last + 3]
        if after[:1] == "0" and reasons[last] == "7":
            after = after[1:]
        stopped = last <= close
        yield Interval(
            METHOD_OF[letter],
            entry=max(opens - first, 0),
            exit=min(last, close) - first + 1,
            cause=DHS_CAUSE_OF.get(reasons[last], "other") if stopped else None,
            switched=stopped and after[:1] in METHOD_OF and after[0] != letter,
            weight=weight,
        )


def gross_probability(q1, q2, formula):
    if formula == "kaplan-meier":
        return q1
    if formula == "potter":
        return q1 / (1 - q2 / 2)
    b = 2 + q1 - q2
    return (b - sqrt(max(b * b - 8 * q1, 0))) / 2


def rate(intervals, is_event, horizon, gross=None, half_last=False, half_first=False, after=0):
    """The net rate by `horizon` of the endings that `is_event` picks, or with `gross` that gross rate.
    None where the table has run out. `is_event` may give a number: how many events the ending stands for."""
    continuing, net, surviving = 1.0, 0.0, 1.0
    for month in range(1, horizon + 1):
        present = [each for each in intervals if each.entry < month <= each.exit]
        if not present:
            if continuing > 1e-12 or month <= after + 1:
                return None
            break
        leaving = [each for each in present if each.exit == month]
        ended = sum(each.weight for each in leaving if each.cause)
        events = sum(each.weight * is_event(each) for each in leaving if each.cause)
        others = sum(each.weight for each in leaving if each.cause and not is_event(each))
        exposed = sum(each.weight for each in present)
        if half_last:
            exposed -= sum(each.weight for each in leaving if not each.cause) / 2
        if half_first and month == 1:
            exposed = max(exposed / 2, ended)
        net += continuing * events / exposed
        continuing *= 1 - ended / exposed
        if gross and month > after:
            surviving *= 1 - gross_probability(events / exposed, others / exposed, gross)
    return 1 - surviving if gross else net


STATUS_OF = {"1": "failure", "2": "wanted_pregnancy", "9": "no_need"}


def scope_intervals(states, reasons, scope, lag=2):
    """(method, exit month, status) of each interval of one scope, by walking a calendar a month at a time."""
    through_switches, through_non_use = scope.startswith("any_method"), scope.endswith("extended")
    close = len(states) - 2 - lag

    def walk(month):
        """The last month of the interval that is running in `month`, and its status."""
        while month + 1 < len(states):
            letter, reason, rest = states[month], reasons[month], states[month + 1 :]
            if rest[0] == letter:
                month += 1
                continue
            status = STATUS_OF.get(reason)
            idle = len(rest) - len(rest.lstrip("0"))
            then = rest[idle : idle + 1]
            switched = then in METHOD_OF and then != letter and idle <= (reason == "7")
            if status == "failure":
                return month, status
            if through_switches and switched:
                month += idle + 1
            elif status or not through_non_use:
                return month, status or ("change_of_method" if switched else "other")
            elif then == "P":
                return month + idle, "failure"
            elif then and then != letter and not through_switches:
                return month + idle, "change_of_method"
            else:
                month += idle + 1
        return len(states), None

    first = 0
    while first <= close:
        if states[first] not in METHOD_OF:
            first += 1
            continue
        last, status = walk(first)
        if first > 0:
            yield METHOD_OF[states[first]], min(last, close) - first + 1, status if last <= close else None
        first = last + 1
