"""Picks the pool. Each is imported only when it is chosen."""

from nmservice.pools.base import Pool


def open_pool(workers: int | None = None, ray_address: str | None = None) -> Pool:
    """A Ray of `workers` slots on this machine, or the cluster at `ray_address`."""
    from nmservice.pools.ray.pool import RayPool

    return RayPool(workers, ray_address)
