-- Five-minute windows for each meter. An empty one takes the value before it; an outlier lies more than three
-- standard deviations from the meter's mean.
WITH measured AS (
  SELECT meter_id, date_bin(INTERVAL '5 minutes', read_at) AS starts_at, sum(kwh) AS kwh FROM enriched GROUP BY 1, 2
), spans AS (
  SELECT meter_id, min(starts_at) AS first_at, max(starts_at) AS last_at,
    avg(CAST(kwh AS DOUBLE)) AS mean, stddev(CAST(kwh AS DOUBLE)) AS deviation
  FROM measured GROUP BY 1
), grid AS (
  SELECT meter_id, mean, deviation, unnest(generate_series(first_at, last_at, INTERVAL '5 minutes')) AS starts_at
  FROM spans
)
SELECT g.meter_id, g.starts_at,
  last_value(m.kwh) IGNORE NULLS OVER (PARTITION BY g.meter_id ORDER BY g.starts_at) AS kwh,
  m.kwh IS NULL AS is_filled,
  coalesce(abs(CAST(m.kwh AS DOUBLE) - mean) > 3 * deviation, false) AS is_outlier
FROM grid g LEFT JOIN measured m ON m.meter_id = g.meter_id AND m.starts_at = g.starts_at
