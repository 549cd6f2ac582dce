-- One row for each episode from a person's time 0 on, with its times in months from then.
with closed as (
    select *, months_before(observed_to, $lag_months::int) as close_date
    from episodes
),
seen as (
    select *,
        greatest(
            case when entry_month > 0 then (start_date + to_months(entry_month))::date else start_date end,
            case when $window_months > 0 then months_before(close_date, $window_months::int) + 1 end
        ) as seen_from
    from closed
),
origins as (
    select person, min(episode) as first_episode, min(seen_from) as origin
    from seen
    where is_known and seen_from <= least(end_date, close_date)
        and ($clock = 'entry' or (is_use and start_known and seen_from = start_date))
    group by person
)
-- With $whole, the last time observed is the end of her last whole month, and otherwise the start of her last.
select episode, origin,
    completed(origin, end_date, $fixed) + 1 as ends_at,
    completed(origin, end_date + $whole::int, $fixed) as seen_to,
    completed(origin, close_date + $whole::int, $fixed) as closes_at,
    coalesce(end_date <= close_date, true) as ends_by_close
from seen join origins using (person)
where episode >= first_episode
order by episode
