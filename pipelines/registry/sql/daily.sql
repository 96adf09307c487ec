SELECT plant, CAST(read_at AS DATE) AS day, sum(kwh) AS kwh, count(*) AS readings
FROM silver.enriched_readings
GROUP BY 1, 2
