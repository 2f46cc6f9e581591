"""Files of pose graphs and of bundle adjustment problems. The names listed here are public."""

from jaxlm.io.bal import read_bal
from jaxlm.io.g2o import read_g2o, write_g2o

__all__ = ["read_bal", "read_g2o", "write_g2o"]
