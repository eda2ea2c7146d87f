"""Write the archive that the compatibility tests open. Run it once a release, with that release installed.

Usage: FOLDER ARCHIVE. A workspace records where it was made, so give a neutral FOLDER, such as /srv/fadcm.
"""

import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import polars as pl

from tests.support.planted import exponential, planted_log
from tests.support.worlds import make_world

SETTINGS = """format = 1
gap = "20m"
categories = 3
items_per_category = 4
policies = ["random", "fa-dcm:radius=0.25", "explore-then-exploit:beta=tuned"]
horizon = 200
runs = 3
draws = 2
out = "workspace"

[columns]
user = "visitor"
"""


def anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


folder, archive = map(Path, sys.argv[1:])
folder.mkdir(parents=True)
log = planted_log(2500, seed=7, discount=exponential(0.3)).rename({"user": "visitor"})
log.with_columns(pid=pl.lit("synthetic_s")).write_csv(folder / "log.csv")
make_world([0.4, 0.1, 0.3, 0.2, 0.25], 2, [1, 0.5], max_length=4).save(folder / "shop.json")
(folder / "settings.toml").write_text(SETTINGS)
for command in (["run", "log.csv"], ["replay", "shop.json"]):
    flags = ["--config", "settings.toml", "--no-prefect"]
    subprocess.run([sys.executable, "-m", "fadcm_flows", *command, *flags], cwd=folder, check=True)
(folder / "workspace" / ".holder").unlink()  # it names the host
with tarfile.open(archive, "w:xz") as packed:
    packed.add(folder, ".", filter=anonymous)
shutil.rmtree(folder)
