"""What Stata's and R's commands return, and what a result keeps to write them."""

from did.data.stored import Stored
from did.results.call import Call, Request
from did.results.regression import Regression
from did.results.requested import _Narrowed

RECORDS = {
    "call": Call,
    "narrowed_result": _Narrowed,
    "regression": Regression,
    "request": Request,
    "stored_columns": Stored,
}
