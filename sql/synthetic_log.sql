-- One row per impression, with the columns of Taobao's raw_sample.csv and in its order.
select
    "user",
    time as time_stamp,
    item + 1 as adgroup_id,
    $pid as pid,
    (not click)::tinyint as nonclk,
    click::tinyint as clk
from read_parquet($files, hive_partitioning = false)
order by item, "user", time
