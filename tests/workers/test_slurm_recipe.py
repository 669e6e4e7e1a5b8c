"""The manual's recipe, as far as it can be checked without SLURM or a socket."""

import re
import shlex
from unittest import mock

from dask_jobqueue.slurm import SLURMJob
from distributed.cli.dask_worker import main as worker_command

from tests.helpers import ROOT

MANUAL = ROOT / "docs/clusters.md"


def test_the_recipe_keeps_its_workers_and_opens_no_dashboard():
    recipe = re.search(r'title="on_slurm.py"\n(.*?)```', MANUAL.read_text("utf-8"), re.DOTALL)[1]
    with (
        mock.patch("dask_jobqueue.SLURMCluster") as cluster,
        mock.patch("dask.distributed.Client"),
        mock.patch("surrogate_is.SurrogateIS"),
    ):
        exec(recipe, {"__name__": "__main__"})
    options, jobs = dict(cluster.call_args.kwargs), cluster.return_value.adapt.call_args.kwargs
    assert jobs["minimum_jobs"] == jobs["maximum_jobs"] > 0
    scheduler = options.pop("scheduler_options")
    assert scheduler == {"dashboard": False, "dashboard_address": "127.0.0.1:0"}

    script = SLURMJob("tcp://127.0.0.1:8786", "worker", **options).job_script()
    *lines, command = script.strip().splitlines()
    assert {"#SBATCH --cpus-per-task=8", "#SBATCH -t 12:00:00", "module load solver"} <= set(lines)
    worker = worker_command.make_context("worker", shlex.split(command)[3:]).params
    assert (worker["nthreads"], worker["dashboard"]) == (1, False)
    assert worker["dashboard_address"] == "127.0.0.1:0"
