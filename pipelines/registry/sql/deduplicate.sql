SELECT meter_id, read_at, max(kwh) AS kwh FROM bronze.readings GROUP BY meter_id, read_at
