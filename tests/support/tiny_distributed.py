"""Makes every Cholesky factor distributed, with a tiny cut and tiny tiles, so that small matrices have many of both."""


def force_distributed(force, tile=24, bundle=1500):
    force("distributed_cholesky", widest_tile=tile, largest_bundle=bundle)
