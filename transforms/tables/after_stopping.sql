-- One row for each stop inside the window whose sequel was observed, with the day on which to look at it.
with closed as (
    select *, months_before(observed_to, $lag_months::int) as close_date,
        case
            when $fixed then end_date + floor($months * 30.4375)::int
            else months_before(end_date, -$months::int)
        end as later_date
    from stops
)
select episode, later_date
from closed
where later_date <= close_date
    and ($window_months = 0 or end_date > months_before(close_date, $window_months::int))
order by episode
