SELECT plant, day, round(100 * CAST(kwh AS DOUBLE) / (24 * capacity_kw), 1) AS percent
FROM gold.daily
JOIN (SELECT plant, sum(capacity_kw) AS capacity_kw FROM bronze.assets GROUP BY plant) AS plants USING (plant)
