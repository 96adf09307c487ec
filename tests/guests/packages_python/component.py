"""Runs the job that each row names."""

import airlock
import jobs


@airlock.rows(reads={"v": "string"}, makes={"made": "string"}, batch_rows=1)
def run(row):
    return {"made": jobs.run(row["v"])}
