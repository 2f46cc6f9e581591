"""One of two processes under `jax.distributed`. It fails unless its results are right."""

import sys
from functools import partial

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxlib import _jax
from numpy.testing import assert_allclose

import jaxlm
from tests.problems import T, decay_data, line


def main(address, rank):
    jax.config.update("jax_platforms", "cpu")
    # Gloo would listen at the address of the machine's name, and JAX has no setting for that.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    split = NamedSharding(jax.make_mesh((2,), ("fits",)), PartitionSpec("fits"))

    def own(array):
        return np.split(np.float32(array), 2)[rank]

    def spread(array):
        return jax.make_array_from_process_local_data(split, own(array))

    y = decay_data(6)
    batch = jaxlm.fit_batch(line, T, spread(y), [1, 1])
    assert_allclose(batch.params.addressable_data(0), np.polyfit(T, own(y).T, 1)[::-1].T, atol=1e-4)
    assert "FitResult" in str(batch)

    single = jaxlm.fit(line, spread(T), spread(y[0]), [1, 1])
    assert_allclose(single.params, np.polyfit(T, y[0], 1)[::-1], atol=1e-4)
    jax.distributed.shutdown()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
