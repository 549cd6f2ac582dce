-- One row: the figures that the expectations bound. A null figure does not apply to this batch.
with net_totals as (
    select sum(estimate) filter (where cause <> 'any') - sum(estimate) filter (where cause = 'any') as shortfall
    from rates where measure = 'net'
    group by scope, method, dimension, category, month
),
monthly_changes as (
    select continuation - lag(continuation, 1, 1.0) over (
        partition by scope, method, dimension, category order by month
    ) as rise
    from life_tables
),
balances as (
    select sum(case kind when 'read' then count else -count end) as unaccounted
    from exclusions where kind <> 'note'
    group by unit, scope having bool_or(kind = 'read')
),
near_whole_years as (  -- Refills bunch stops by design, so only recalled durations are judged.
    select month % 12 = 0 as whole_year, sum(q * at_risk_n) as stops, sum(at_risk_n) as months
    from life_tables
    where $recalled and method = 'all' and dimension = 'all' and scope = $scope
        and month between 10 and 38 and (month + 2) % 12 <= 4
    group by whole_year
)
select
    (select coalesce(sum(count), 0) from exclusions where kind = 'entered' and scope = $scope) as intervals,
    (select max(abs(shortfall)) from net_totals) as net_shortfall,
    (select greatest(max(rise), 0) from monthly_changes) as continuation_rise,
    (
        select count(*) from rates
        where least(estimate, ci_low, ci_high) < 0 or greatest(estimate, ci_low, ci_high) > 1
    ) as estimates_outside,
    (select sum(abs(unaccounted)) from balances) as unaccounted,
    (
        select (heaped.stops / heaped.months) / (greatest(beside.stops, 1) / beside.months)
        from near_whole_years as heaped, near_whole_years as beside
        where heaped.whole_year and not beside.whole_year and heaped.stops >= 20
    ) as heaping,
    (select avg((not pregnant)::int) from failures) as failures_without_pregnancy
