"""Several results side by side."""

from did.workflows.compare import Comparison
from did.workflows.table import PublicationTable

RECORDS = {
    "comparison": Comparison,
    "publication_table": PublicationTable,
}
