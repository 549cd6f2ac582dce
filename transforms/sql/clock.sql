-- The one clock. These macros are there for every step that counts months.

-- Whole months from a to b. A month's last day completes a month begun on any day.
create temp macro completed(a, b, fixed) as case
    when fixed then floor((b - a) / 30.4375)::int
    else (datediff('month', a, b) - (day(b) < day(a) and b <> last_day(b))::int)::int
end;

create temp macro months_before(d, months) as case
    when months = 0 then d
    when d = last_day(d) then last_day(d - to_months(months))
    else (d - to_months(months))::date
end;
