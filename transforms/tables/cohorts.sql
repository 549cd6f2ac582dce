-- For each month of starting, the months of use that even its last starter has lived through by the close.
select date_trunc('month', began)::date as start,
    completed(max(began), months_before(max(observed_to), $lag_months::int) + 1, $fixed) as whole_months
from starts
group by 1
