"""Tables from files, as people save them."""

from bayes_srgca.files.gestation import gestational_days
from bayes_srgca.files.table import read_table

__all__ = ["gestational_days", "read_table"]
