"""What the jackknife and the moderated variance keep of each cluster."""

from did.inference.averaging import Averaging
from did.inference.deletions import Clusters, LeaveOut, Recomputable
from did.inference.propagation import Propagation
from did.inference.sums import Deletions
from did.inference.variances.moderated import ModeratedInfluence, ModeratedOpinion
from did.inference.working_model import StrandPaths

RECORDS = {
    "averaging": Averaging,
    "clusters": Clusters,
    "deletions": Deletions,
    "leave_out": LeaveOut,
    "moderated_influence": ModeratedInfluence,
    "moderated_opinion": ModeratedOpinion,
    "propagation": Propagation,
    "recomputable_influence": Recomputable,
    "strand_paths": StrandPaths,
}
