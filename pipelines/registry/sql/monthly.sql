SELECT plant, date_trunc('month', day) AS month, sum(kwh) AS kwh FROM gold.daily GROUP BY 1, 2
