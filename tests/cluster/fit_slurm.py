from dask.distributed import Client
from dask_jobqueue import SLURMCluster
from problem import log_likelihood, prior, time_limit

import torchis

cluster = SLURMCluster(
    cores=1,
    memory="2GB",
    walltime="00:01:00",  # Make this many calls long.
    interface="lo",  # The network that your nodes share, such as "ib0".
    scheduler_options={"dashboard_address": "127.0.0.1:0"},
    death_timeout=10,  # How long a job waits for a driver that is gone.
)
cluster.adapt(minimum_jobs=0, maximum_jobs=5, target_duration="1s")  # This also replaces the jobs that end.
with cluster, Client(cluster) as client:
    result = torchis.sample(
        log_likelihood, prior, workers=client, time_limit=time_limit, on_failure="impossible", directory="run"
    )
result.save("fit.npz")
