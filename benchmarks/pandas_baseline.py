"""The usual notebook script: g, q and click rates from a folder in Taobao's format."""

import sys
from pathlib import Path

import pandas as pd

folder = Path(sys.argv[1])
log = pd.read_csv(folder / "raw_sample.csv", usecols=["user", "time_stamp", "adgroup_id", "clk"])
ads = pd.read_csv(folder / "ad_feature.csv", usecols=["adgroup_id", "cate_id"])
log = log.merge(ads, on="adgroup_id", how="left").sort_values(["user", "time_stamp"])
pause = log.groupby("user")["time_stamp"].shift(-1) - log["time_stamp"]
log["continued"] = pause <= 1800
q, g = log.groupby("clk")["continued"].mean()
rates = log.groupby(["cate_id", "adgroup_id"])["clk"].agg(["sum", "mean"])
print(f"g {g:.4f}, q {q:.4f}, {len(rates):,} ads")
