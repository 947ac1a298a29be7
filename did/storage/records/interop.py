"""What Stata's and R's commands return, and what a result keeps to write them."""

from did.report.commands.call import Call
from did.results.regression import Regression
from did.results.requested import _Narrowed

RECORDS = {
    "call": Call,
    "narrowed_result": _Narrowed,
    "regression": Regression,
}
