"""The estimators on switchers without each cluster, from sums by cluster."""
