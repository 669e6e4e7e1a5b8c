"""The studies under pipelines/."""

import shutil

from tests.helpers import ROOT

PIPELINES = ROOT / "pipelines"


def copy_of(name, tmp_path):
    ignored = shutil.ignore_patterns("*.store*", "*.runs")
    return shutil.copytree(PIPELINES / name, tmp_path / name, ignore=ignored) / "study.toml"
