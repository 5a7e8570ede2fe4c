"""A real Dask cluster that nothing outside this machine can reach."""

from contextlib import contextmanager

import distributed


@contextmanager
def local_client(**options):
    """Two worker processes on loopback, with no dashboard."""
    anywhere = "127.0.0.1:0"
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": anywhere},
        **options,
    )
    with cluster, distributed.Client(cluster) as client:
        yield client
