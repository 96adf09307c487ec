SELECT meter_id, read_at, kwh, plant FROM silver.clean_readings LEFT JOIN bronze.assets ON asset_id = meter_id
