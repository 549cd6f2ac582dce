-- Stops by calendar month, and those expected at the rates, by method, month of use and earlier use, of the time before.
with cells as (
    select category, method, again, began, entry_month, exit_month, stops, sum(weight) as weight
    from intervals
    group by all
),
months as (
    select category, method, again, month, began + month as calendar, weight, weight * (stops and month = exit_month)::int as stopped
    from (select *, unnest(range(entry_month + 1, exit_month + 1)) as month from cells)
),
earlier as (  -- A month of use that few had reached by then is left out.
    select method, again, month, sum(stopped) / sum(weight) as q
    from months
    where calendar <= $baseline_end
    group by all
    having sum(weight) >= 30
)
select category, calendar::int as calendar, sum(stopped) as observed, sum(weight * q) as expected
from months join earlier using (method, again, month)
group by all
