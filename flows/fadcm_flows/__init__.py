"""Orchestration of fadcm: Prefect flows, scheduled runs and the command line.

The `fadcm` command and the flows in `fadcm_flows.flows` are public; all else here is private.
"""

import os
import sys

# Prefect reads these on import. Without them its server and its client send telemetry.
os.environ["PREFECT_SERVER_ANALYTICS_ENABLED"] = "false"
os.environ["DO_NOT_TRACK"] = "1"
# Arrow and Polars also read these on import. By default they hold on to freed memory, which NumPy then cannot
# use.
os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
_BACKGROUND_PURGE = ",background_thread:true" if sys.platform == "linux" else ""
os.environ.setdefault("_RJEM_MALLOC_CONF", f"dirty_decay_ms:100,muzzy_decay_ms:0{_BACKGROUND_PURGE}")
