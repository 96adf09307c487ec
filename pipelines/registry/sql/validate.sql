SELECT * FROM silver.distinct_readings WHERE kwh IS NOT NULL
