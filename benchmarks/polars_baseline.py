"""What a careful user would write in place of the pandas script."""

import sys
from pathlib import Path

import polars as pl

folder = Path(sys.argv[1])
log = pl.scan_csv(folder / "raw_sample.csv").select("user", "time_stamp", "adgroup_id", "clk").collect()
ads = pl.read_csv(folder / "ad_feature.csv", columns=["adgroup_id", "cate_id"])
log = log.join(ads, on="adgroup_id", how="left").sort("user", "time_stamp")
continued = (pl.col("user").diff(-1) == 0) & (pl.col("time_stamp").diff(-1) >= -1800)
q, g = (
    log.with_columns(continued=continued.fill_null(False))
    .group_by("clk")
    .agg(pl.col("continued").mean())
    .sort("clk")["continued"]
)
rates = log.group_by("cate_id", "adgroup_id").agg(clicks=pl.col("clk").sum(), rate=pl.col("clk").mean())
print(f"g {g:.4f}, q {q:.4f}, {len(rates):,} ads")
