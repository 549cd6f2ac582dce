-- One row for each method row, category and century-month, from its first client to as_of. Unweighted.
-- A change is a start (net 1), marked if she is new, or a stop (net -1), marked if it is a lapse.
with pooled as (
    select method_row, category, month, sum(n * net) as net,
        sum(n * (marked and net > 0)::int) as new, sum(n * (marked and net < 0)::int) as lapsed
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
