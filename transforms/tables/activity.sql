-- One row for each method row, category and century-month, from its first client to as_of. Unweighted.
with changes as (
    select method, category, first_month as month, sum(is_new::int) as new, count(*) as net, 0 as lapsed
    from uses group by method, category, first_month
    union all
    select method, category, last_month as month, 0 as new, -count(*) as net, sum(lapses::int) as lapsed
    from uses where last_month is not null group by method, category, last_month
),
pooled as (
    select method_row, category, month, sum(new) as new, sum(net) as net, sum(lapsed) as lapsed
    from changes join method_rows using (method)
    group by method_row, category, month
),
months as (
    select method_row, category, unnest(range(min(month), $final_month::int + 1)) as month
    from pooled group by method_row, category
)
select method_row, category, month,
    coalesce(new, 0)::bigint as new,
    (sum(net) over (partition by method_row, category order by month))::bigint as active,
    coalesce(lapsed, 0)::bigint as lapsed
from months left join pooled using (method_row, category, month)
order by category, method_row, month
