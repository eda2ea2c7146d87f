"""Builds fadcm-serving from fadcm's own source files. An sdist holds copies of them, and builds as it is."""

import runpy
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from hatchling.metadata.plugin.interface import MetadataHookInterface

HERE = Path(__file__).parent
IS_SDIST = (HERE / "PKG-INFO").exists()
SOURCE = HERE / "fadcm_serving" if IS_SDIST else HERE.parent / "pipeline" / "fadcm"


class Version(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        metadata["version"] = runpy.run_path(str(SOURCE / "_version.py"))["__version__"]


class SharedFiles(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if IS_SDIST:
            return
        shared = [SOURCE / name for name in ("_version.py", "errors.py", "py.typed")]
        for path in [*shared, *SOURCE.glob("serving/*.py")]:
            build_data["force_include"][str(path)] = f"fadcm_serving/{path.relative_to(SOURCE).as_posix()}"
        build_data["force_include"][str(HERE.parent / "LICENSE")] = "fadcm_serving/LICENSE"
